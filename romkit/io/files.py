"""Opening users' files: what the readers share."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from romkit.errors import InputError, RomkitError, nearest


def existing(path: str | os.PathLike[str]) -> Path:
    """`path`, once it is known to exist."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, found the type {type(path).__name__}.")
    found = Path(path).expanduser()
    if not found.exists():
        raise InputError(f"The file {found} does not exist.{nearest_file(found)}")
    return found


def nearest_file(path: Path) -> str:
    """A hint at the file beside `path` whose name is most like it, if there is one."""
    try:
        return nearest(path.name, os.listdir(path.parent))
    except OSError:
        return ""


@contextmanager
def reading(path: Path, form: str) -> Iterator[None]:
    """Report whatever another library's parser raises as a fault of this file."""
    try:
        yield
    except RomkitError:
        raise
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"Cannot read {path} as {form}; is it truncated or damaged? ({cause})"
        ) from error


def named_by(path: Path, name: str) -> Path:
    """The file that another refers to, relative to its own folder."""
    if not (file := path.parent / name).is_file():
        raise InputError(f"{path} names the file {file}, which does not exist.")
    return file


def starts_with(path: Path, magic: bytes) -> bool:
    """Whether the file starts with the bytes that mark a format."""
    with reading(path, "a file"), path.open("rb") as file:
        return file.read(len(magic)) == magic
