# Shared by the scripts beside it: where things are, and the making of .venv.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
VENV=$ROOT/.venv
LOCK=$ROOT/requirements.lock
FIREDRAKE_VERSION=2026.10.0
FIREDRAKE_HOME=${ROMKIT_FIREDRAKE_HOME:-${XDG_DATA_HOME:-$HOME/.local/share}/romkit/firedrake-$FIREDRAKE_VERSION}

find_python() {
    local name supported='import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))'
    for name in ${PYTHON:-python3 python3.13 python3.12 python3.11 python}; do
        if "$name" -c "$supported" 2>/dev/null; then
            command -v "$name"
            return
        fi
    done
    echo "romkit needs Python 3.11, 3.12 or 3.13. Install one, or name it in PYTHON." >&2
    return 1
}

# Each environment carries its own uv, which installs in seconds what takes pip minutes.
make_venv() {
    "$1" -m venv --clear "$2"
    "$2/bin/python" -m pip install --quiet --quiet --disable-pip-version-check uv
}

uv_pip() {
    "$1/bin/uv" pip "$2" --python "$1/bin/python" "${@:3}"
}

# Wait for any other script that is building the same thing; released when descriptor 9 closes.
hold_lock() {
    exec 9>>"$1"
    if command -v flock >/dev/null; then flock 9; fi
}

# Make .venv if it is missing or stale. It sees Firedrake's packages once those are built.
ensure_venv() (
    local python wanted site='import sysconfig; print(sysconfig.get_path("purelib"))' firedrake=
    [[ ! -e $FIREDRAKE_HOME/firedrake.done ]] || firedrake=$FIREDRAKE_HOME/venv/bin/python
    wanted="$ROOT $firedrake $(cat "$LOCK" "$ROOT/pyproject.toml" | cksum)"
    hold_lock "$ROOT/.venv.lock"
    [[ $(cat "$VENV/romkit-stamp" 2>/dev/null) != "$wanted" ]] || return 0

    echo "Setting up $VENV (once)" >&2
    python=${firedrake:-$(find_python)}
    [[ $(cat "$VENV/romkit-stamp" 2>/dev/null) == "$ROOT $firedrake "[0-9]* ]] || make_venv "$python" "$VENV"
    uv_pip "$VENV" install --quiet --compile-bytecode --constraint "$LOCK" --editable "$ROOT[test]"
    if [[ $firedrake ]]; then
        uv_pip "$VENV" uninstall --quiet h5py # Firedrake needs its own, built with MPI
        "$firedrake" -c "$site" >"$("$VENV/bin/python" -c "$site")/firedrake.pth"
    fi
    echo "$wanted" >"$VENV/romkit-stamp"
)
