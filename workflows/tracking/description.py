"""What MLflow shows at the head of a run: its results in words, and who ran it from what."""

import getpass
import re
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import romkit
from romkit.storage.secrets import redact

DESCRIPTION_TAG = "mlflow.note.content"

_ROOM = 4500  # characters, of the 5,000 that a tag may have
_GIT_SECONDS = 5


def describe(
    summary: Mapping[str, str], notes: Sequence[str], links: Mapping[str, str] | None = None
) -> str:
    """As Markdown, in which users' text stays text. `links` are addresses, by their titles."""
    lines = [f"- **{_plain(title)}**: {_plain(text)}" for title, text in summary.items()]
    lines += [f"- *Note*: {_plain(note)}" for note in notes]
    kept = [f"[{title}]({address})\n" for title, address in (links or {}).items()]
    for line in lines:
        if sum(map(len, kept)) + len(kept) + len(line) > _ROOM:
            kept.append("- The rest is in report.html, among the run's artifacts.")
            break
        kept.append(line)
    return "\n".join(kept)


def origin_tags() -> dict[str, str]:
    """The user, the program, and the commit of the current folder or else of romkit's checkout."""
    return dict(_origin(Path.cwd()))


@cache  # a sweep's jobs are all of the code that was loaded at its start
def _origin(here: Path) -> dict[str, str]:
    tags = {"mlflow.source.name": "romkit", "mlflow.source.type": "LOCAL"}
    with suppress(KeyError, OSError):  # a container's user may have no name
        tags["mlflow.user"] = getpass.getuser()
    checkout = Path(romkit.__file__).parents[1]
    for folder in [here, *([checkout] if (checkout / ".git").exists() else [])]:
        with suppress(OSError, subprocess.SubprocessError):
            top, commit, branch = _git(
                folder, "rev-parse", "--show-toplevel", "HEAD", "--abbrev-ref", "HEAD"
            )
            changes = _git(folder, "status", "--porcelain", "--untracked-files=no")
            return tags | {
                "mlflow.source.git.commit": commit,
                "mlflow.source.git.branch": branch,
                "mlflow.source.git.dirty": str(bool(changes)).lower(),
                "git.folder": top,
            }
    return tags


def _git(folder: Path, *arguments: str) -> list[str]:
    command = ["git", "--no-optional-locks", "-C", str(folder), *arguments]
    done = subprocess.run(
        command, capture_output=True, text=True, errors="replace", check=True, timeout=_GIT_SECONDS
    )
    return done.stdout.splitlines()


def _plain(text: str) -> str:
    """On one line, with each of Markdown's and HTML's signs spelled by its code."""
    line = " ".join(redact(text).split())
    return re.sub(r"[\\`*_\[\]<>&~|$]", lambda found: f"&#{ord(found[0])};", line)
