"""A folder on a disk or behind an fsspec URL, with writes that are all or nothing."""

import errno
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from io import BufferedIOBase, BytesIO
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

from romkit.errors import InputError, StoreError
from romkit.storage.secrets import redact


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

    def exists(self) -> bool:
        return os.path.exists(self.url) if self.is_local else bool(self._remote("exists"))

    def listing(self) -> list[str]:
        """The names in this folder; none if it does not exist."""
        try:
            paths = os.listdir(self.url) if self.is_local else self._remote("ls", detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(path.rstrip("/").rpartition("/")[2] for path in paths)

    def sizes(self) -> dict[str, int]:
        """The size of each file below this folder, by its relative path."""
        if self.is_local:
            found = {}
            for path in Path(self.url).rglob("*"):
                with suppress(FileNotFoundError):  # another writer's temporary file
                    if path.is_file():
                        found[path.relative_to(self.url).as_posix()] = path.stat().st_size
            return found
        prefix = self._filesystem()[1] + "/"
        files = self._remote("find", detail=True)
        return {path.removeprefix(prefix): info["size"] for path, info in files.items()}

    def read(self) -> bytes:
        return Path(self.url).read_bytes() if self.is_local else bytes(self._remote("cat_file"))

    def open(self) -> BufferedIOBase:
        """The file, to read from."""
        return open(self.url, "rb") if self.is_local else BytesIO(self.read())

    def write(self, *parts: Any, replace: bool = True) -> None:
        """Write the file whole or not at all. Unless `replace`, the first writer wins."""
        try:
            if self.is_local:
                _write_atomically(Path(self.url), parts, replace)
            elif replace or not self.exists():
                self._remote("pipe_file", b"".join(parts))
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            advice = " Free some space and run again: finished chunks are kept." if full else ""
            raise StoreError(f"Cannot write {self}: {error.strerror or error}.{advice}") from error

    def discard_partial_files(self) -> None:
        """Delete what killed writers left in this folder, once it is too old to be in use."""
        if not self.is_local:
            return
        for path in Path(self.url).glob(".*.partial"):
            with suppress(OSError):
                if time.time() - path.stat().st_mtime > 600:
                    path.unlink()

    def remove(self) -> None:
        """Delete the file, if it is there."""
        with suppress(FileNotFoundError):
            if self.is_local:
                os.unlink(self.url)
            else:
                self._remote("rm_file")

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


def _write_atomically(path: Path, parts: tuple[Any, ...], replace: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid4().hex}.partial")
    try:
        with temporary.open("wb") as file:
            file.writelines(parts)
        if replace:
            os.replace(temporary, path)
        else:
            publish_once(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
