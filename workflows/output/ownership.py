"""Which files of an output folder are a run's, so that a later run replaces no file of the user's.

The folder has a hidden list of what runs have written there. A file that is not in it, or that has
been changed since, is the user's.
"""

import json
import re
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from romkit.errors import InputError, first_few
from romkit.storage.location import Location

from ..console import log

RESULTS = "results.json"
CONFIG = "config.yaml"
REPORT = "report.html"
SWEEP_SETTINGS = "multirun.yaml"
SEARCH_RESULTS = "optimization_results.yaml"  # Hydra's sweepers write it

_LIST = ".written.json"
_BEING_WRITTEN = ""  # in place of a checksum
_CHECKED_BYTES = 2**24  # at the start of a file; a basis may take minutes to read whole
_METHODS = "pod|greedy|weak_greedy|pbdw|galerkin|regression|eim|theory|placement|nonlinear"
_METHODS += "|piecewise|compressive|quadratic|registration|wasserstein|neural"
_SERIES = "estimates|modes|predictions|snapshots"
_RUNS_NAMES = re.compile(
    rf"{RESULTS}|{CONFIG}|{REPORT}|{SWEEP_SETTINGS}|{SEARCH_RESULTS}|(model|{_METHODS})\.zarr"
    rf"|({_METHODS}|pbdw_map|sensors|table|output_series|stores|bases|sweep|seeds)\.csv"
    rf"|(({_METHODS})_modes|mean|coordinates|{_SERIES})\.npy"
    rf"|(({_METHODS})(_(beta|error|fields|map|by_field))?|overlay_\w+|headline(_\d+)?"
    rf"|widths_(worst|average)|{_SERIES}|coefficient|representers|linear_fields|workers)\.png"
    rf"|({_SERIES})\.pvd|({_SERIES})/({_SERIES})_\d+\.vtu"
)
"""What runs may call their files. A name that is missing here is still never lost: see `make_way`."""


def claim(folder: Path, settings: str = "", is_resumed: bool = False) -> None:
    """Before any work, refuse a folder where a file of the user's has a name that runs use.

    settings: are saved at once, so that a stopped run can be repeated; but never over another's.
    is_resumed: whether the folder is known to be this same run's, which then needs no note.
    """
    Location.of(folder).require_writable()
    listed = _read_list(folder)
    present = (each for pattern in ("*", "*/*.vtu") for each in folder.glob(pattern))
    names = sorted(each.relative_to(folder).as_posix() for each in present)
    if yours := _users_own(folder, filter(_RUNS_NAMES.fullmatch, names), listed):
        raise InputError(
            f"{folder} holds files of your own ({first_few(yours)}), which the run's could "
            "replace. Move them, or choose another output folder."
        )
    if (folder / RESULTS).exists():
        if not is_resumed:
            log.warning(
                f"{folder} holds an earlier run, whose files of the same names are replaced."
            )
    elif settings:
        write_own(folder, CONFIG, settings)


def write_own(folder: Path, name: str, text: str) -> None:
    """Write one file, and list it."""
    reserve(folder, [name])
    (folder / name).write_text(text, "utf-8")
    seal(folder)


def make_way(folder: Path, names: Sequence[str]) -> None:
    """`reserve` all that a run writes, and say which files of earlier runs will stay beside them."""
    reserve(folder, names)
    earlier = {name for name, old in _read_list(folder).items() if old} - {SWEEP_SETTINGS}
    if left := sorted(name for name in earlier if (folder / name).exists() and "/" not in name):
        log.warning(f"These files in {folder} are an earlier run's: {first_few(left)}.")


def reserve(folder: Path, names: Sequence[str]) -> None:
    """List these files as being written. One of the user's in their way is renamed, with a note."""
    listed = _read_list(folder)
    for name in _users_own(folder, names, listed):
        file = folder / name
        others = (file.with_suffix(f".yours{number or ''}{file.suffix}") for number in count())
        kept = file.rename(next(each for each in others if not each.exists()))
        log.warning(f"The run writes {name}, so your file of that name is now {kept}.")
    _write_list(folder, listed | dict.fromkeys(names, _BEING_WRITTEN))


def seal(folder: Path) -> None:
    """Note the checksums of the files that were being written, so that a change to them shows."""
    listed = _read_list(folder).items()
    sealed = {
        name: old or _checksum(folder / name) for name, old in listed if (folder / name).exists()
    }
    _write_list(folder, sealed)


def _users_own(folder: Path, names: Iterable[str], listed: dict[str, str]) -> list[str]:
    """results.json is rewritten when a run is logged late, so a change to it means nothing."""

    def is_a_runs(name: str) -> bool:
        if name not in listed:
            return False
        return name == RESULTS or listed[name] in (_BEING_WRITTEN, _checksum(folder / name))

    return [name for name in names if (folder / name).exists() and not is_a_runs(name)]


def _checksum(path: Path) -> str:
    """A model's own metadata has the checksums of its arrays."""
    file = path / "zarr.json" if path.is_dir() else path
    with suppress(OSError), file.open("rb") as stream:
        return f"{file.stat().st_size}:{zlib.crc32(stream.read(_CHECKED_BYTES)):08x}"
    return "unreadable"


def _read_list(folder: Path) -> dict[str, str]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / _LIST).read_text("utf-8")))
    return {name: _checksum(folder / name) for name in _written_without_a_list(folder)}


def _write_list(folder: Path, listed: dict[str, str]) -> None:
    Location.of(folder / _LIST).write(json.dumps(listed, indent=0).encode())


def _written_without_a_list(folder: Path) -> list[str]:
    """romkit 0.1 kept no list. Its results.json names the tables, figures and models.

    Its arrays and series are told by their names, and by being no younger than its report.
    """
    with suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads((folder / RESULTS).read_text("utf-8"))
        names = [RESULTS, *record["files"], *(f"{name}.zarr" for name in record["models"])]
        with suppress(OSError):
            ended = (folder / REPORT).stat().st_mtime
            for file in (
                each for kind in ("*.npy", "*.pvd", "*/*.vtu") for each in folder.glob(kind)
            ):
                name = file.relative_to(folder).as_posix()
                if _RUNS_NAMES.fullmatch(name) and file.stat().st_mtime <= ended:
                    names.append(name)
        return names
    with suppress(OSError):  # a stopped run has only its settings
        if (folder / CONFIG).read_bytes().startswith(b"task:\n  name:"):
            return [CONFIG]
    return []
