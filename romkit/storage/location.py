"""A folder on a disk or behind an fsspec URL, with writes that are all or nothing."""

import errno
import os
import shutil
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from io import BufferedIOBase, BytesIO
from pathlib import Path
from typing import Any, Self, TypeVar
from uuid import uuid4

from romkit.errors import InputError, StoreError, WorkerFault
from romkit.storage.retries import PATIENCE, Unreachable, retried
from romkit.storage.secrets import redact

Value = TypeVar("Value")

_COSTLY = 10  # seconds of computing, beside which waiting for the disk costs nothing
_LONGEST_PATIENCE = 600  # seconds for which even the costliest write is tried again
_TIDYING_RACES = 3  # another process may delete an empty folder, or a draft, under a writer


class NotVisible(WorkerFault, StoreError, InputError):
    """The file `absent`, which must exist, is not there for this process."""

    absent: "Location"

    def is_general(self) -> bool:
        with suppress(Unreachable):  # an outage, which may pass
            return not self.absent.exists()
        return False


class WriteRefused(WorkerFault, StoreError):
    """This process may not write in `folder`: it is mounted read-only, say, or a key has expired."""

    folder: "Location"

    def is_general(self) -> bool:
        with suppress(InputError):
            self.folder.require_writable()
            return False
        return True


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL, and the fsspec options that reach it."""

    url: str
    options: dict[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls, place: "str | os.PathLike[str] | Location", options: Mapping[str, Any] | None = None
    ) -> "Location":
        if isinstance(place, Location):
            return place
        if not isinstance(place, str | os.PathLike):
            raise InputError(f"Expected a path or a URL, found the type {type(place).__name__}.")
        url = os.fspath(place).removeprefix("file://")
        if "://" in url:
            return cls(url.rstrip("/"), dict(options or {}))
        return cls(str(Path(url).expanduser().absolute()))

    def __truediv__(self, name: str) -> Self:
        return type(self)(f"{self.url}/{name}", self.options)

    def __str__(self) -> str:
        return redact(self.url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def parent(self) -> Self:
        return type(self)(self.url.rpartition("/")[0], self.options)

    def exists(self) -> bool:
        try:
            self._read(lambda: os.stat(self.url) if self.is_local else self._remote("info"))
        except OSError:
            return False
        return True

    def require_visible(self) -> None:
        """Raise NotVisible unless this file, which the driver wrote, can be seen from here."""
        try:
            if self.exists():
                return
            cause = "Put the workspace, or store.root, on a shared file system or on S3."
        except InputError as lack:  # of the package that reads such URLs
            cause = str(lack)
        error = NotVisible(f"This machine cannot see {self.parent}. {cause}")
        error.absent = self
        raise error

    def listing(self) -> list[str]:
        """The names in this folder; none if it does not exist."""
        try:
            if self.is_local:
                return sorted(self._read(lambda: os.listdir(self.url)))
            paths = self._read(lambda: self._remote("ls", detail=False))
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(path.rstrip("/").rpartition("/")[2] for path in paths)

    def sizes(self) -> dict[str, int]:
        """The size of each file below this folder, by its relative path."""
        if self.is_local:
            return self._read(lambda: _sizes_below(self.url))
        prefix = self._filesystem()[1] + "/"
        files = self._read(lambda: self._remote("find", detail=True))
        return {path.removeprefix(prefix): info["size"] for path, info in files.items()}

    def read(self) -> bytes:
        return self.read_with(lambda file: file.read())

    def read_with(self, reader: Callable[[BufferedIOBase], Value]) -> Value:
        """What `reader` makes of the open file. After a passing error it is called again."""

        def attempt() -> Value:
            with (
                open(self.url, "rb") if self.is_local else BytesIO(self._remote("cat_file")) as file
            ):
                return reader(file)

        return self._read(attempt)

    def read_parts(self, reader: Callable[[Callable[[int, memoryview], None]], object]) -> None:
        """Give `reader` a function that fills a buffer from an offset. Only those bytes are fetched."""

        def require(count: int, buffer: memoryview) -> None:
            if count != buffer.nbytes:
                raise StoreError(f"{self} is too short.")

        def fetch(offset: int, buffer: memoryview) -> None:
            content = self._remote("cat_file", start=offset, end=offset + buffer.nbytes)
            require(len(content), buffer)
            buffer.cast("B")[:] = content

        def from_file(file: BufferedIOBase) -> None:
            def fill(offset: int, buffer: memoryview) -> None:
                file.seek(offset)
                require(file.readinto(buffer), buffer)

            reader(fill)

        if self.is_local:
            self.read_with(from_file)
        else:
            self._read(lambda: reader(fetch))

    def write(self, *parts: Any, replace: bool = True, worth: float = 0.0) -> None:
        """Write the file whole or not at all. Unless `replace`, the first writer wins.

        worth: the seconds that the content took to compute. Costly content waits longer for a
            file system that is down, and is on the disk itself before this returns.
        """
        patience = min(max(worth, PATIENCE), _LONGEST_PATIENCE)
        try:
            retried(lambda: self._put(parts, replace, worth), f"Cannot write {self}", patience)
        except OSError as error:
            message = f"Cannot write {self}: {error.strerror or error}."
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                advice = "Free some space and run again: finished solves are kept."
                raise StoreError(f"{message} {advice}") from error
            refusal = WriteRefused(message)
            refusal.folder = self.parent
            raise refusal from error

    def discard_partial_files(self, age: float) -> None:
        """Delete what writers left below this folder at least `age` seconds ago.

        A writer that is still alive loses nothing: it starts again.
        """
        if not self.is_local:
            return
        with suppress(OSError):
            for path in list(Path(self.url).rglob(".*.partial")):
                if not age or time.time() - path.stat().st_mtime > age:
                    path.unlink(missing_ok=True)

    def remove(self) -> None:
        """Delete the file, if it is there."""
        with suppress(FileNotFoundError):
            retried(
                lambda: os.unlink(self.url) if self.is_local else self._remote("rm_file"),
                f"Cannot delete {self}",
            )

    def has_room(self, size: int) -> bool:
        """Whether so many bytes fit here; always, behind a URL."""
        return not self.is_local or size <= self.free_bytes()

    def free_bytes(self) -> int:
        """On the local disk that this folder is on, or will be."""
        folder = self.url
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        return shutil.disk_usage(folder).free

    def remove_all(self) -> None:
        """Delete the folder with all that it holds, if it is there. No link is followed."""
        with suppress(FileNotFoundError):
            if self.is_local:
                shutil.rmtree(self.url)
            else:
                self._remote("rm", recursive=True)

    def remove_if_empty(self) -> None:
        """Delete the folder, if it is there and holds nothing."""
        with suppress(OSError):
            if self.is_local:
                os.rmdir(self.url)
            elif self._has_folders:
                self._remote("rmdir")

    def require_writable(self) -> None:
        """Refuse a folder that cannot be written, before any work is done for it."""
        probe = self / f".{uuid4().hex}.probe"
        try:
            probe.write(b"")
            probe.remove()
        except (StoreError, OSError) as error:
            cause = error.__cause__ or error
            raise InputError(
                f"Cannot write to {self}: {getattr(cause, 'strerror', None) or cause}."
            ) from error

    def _read(self, action: Callable[[], Value]) -> Value:
        def attempt() -> Value:
            try:
                return action()
            except FileNotFoundError:
                if not self.is_local:
                    raise
                _refresh_folders(Path(self.url))
                return action()

        return retried(attempt, f"Cannot read {self}")

    def _put(self, parts: tuple[Any, ...], replace: bool, worth: float) -> None:
        for _ in range(_TIDYING_RACES):
            with suppress(FileNotFoundError):
                return self._put_once(parts, replace, worth)
        return self._put_once(parts, replace, worth)

    def _put_once(self, parts: tuple[Any, ...], replace: bool, worth: float) -> None:
        if self.is_local:
            _write_atomically(Path(self.url), parts, replace, durable=worth > _COSTLY)
        elif not replace and self.exists():
            return
        elif self._has_folders:
            draft = self.parent / _draft_name()
            self.parent._remote("makedirs", exist_ok=True)
            draft._remote("pipe_file", b"".join(parts))
            draft._remote("mv", self._filesystem()[1])
        else:
            self._remote("pipe_file", b"".join(parts))

    @property
    def _has_folders(self) -> bool:
        """Object stores, which fsspec reaches asynchronously, have none, and write atomically."""
        return not self._filesystem()[0].async_impl

    def _remote(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        filesystem, path = self._filesystem()
        filesystem.invalidate_cache()  # other processes write here too
        try:
            return getattr(filesystem, method)(path, *arguments, **keywords)
        except OSError:
            raise
        except Exception as error:  # each service has errors of its own
            raise OSError(f"{self} cannot be reached ({error})") from error

    def _filesystem(self) -> tuple[Any, str]:
        from fsspec.core import url_to_fs

        try:
            filesystem, path = url_to_fs(self.url, **self.options)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot open {self}: {error}") from error
        return filesystem, path


def publish_once(draft: Path, path: Path) -> None:
    """Give a finished file its name, unless another writer was first."""
    try:
        os.link(draft, path)
    except OSError:  # it exists, or this file system has no hard links
        if not path.exists():
            os.replace(draft, path)


def _refresh_folders(absent: Path) -> None:
    """NFS remembers for up to a minute that a name was absent, unless its folder is opened."""
    for folder in absent.parents:
        with suppress(FileNotFoundError, PermissionError):
            os.close(os.open(folder, os.O_RDONLY))
            return


def _draft_name() -> str:
    return f".{uuid4().hex}.partial"


def _write_atomically(path: Path, parts: tuple[Any, ...], replace: bool, durable: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(_draft_name())
    try:
        with temporary.open("wb") as file:
            file.writelines(parts)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        if replace:
            os.replace(temporary, path)
        else:
            publish_once(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _sizes_below(folder: str) -> dict[str, int]:
    found: dict[str, int] = {}
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(FileNotFoundError):  # another writer's temporary file
                if entry.is_dir():
                    below = _sizes_below(entry.path)
                    found |= {f"{entry.name}/{name}": size for name, size in below.items()}
                else:
                    found[entry.name] = entry.stat().st_size
    return found
