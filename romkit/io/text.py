"""Text files, in whichever encoding and with whichever line ends they were saved."""

import codecs
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from romkit.io.files import reading

log = logging.getLogger(__name__)

_FORMAT_BYTES = 4096  # of a file's start, by which its format is told,
_PLAINNESS_BYTES = 2**16  # by which it is taken for plain text,
_ENCODING_BYTES = 200  # and by which UTF-16 without a byte order mark is told
_UNDECODED = re.compile("[\udc80-\udcff]+")  # what "surrogateescape" makes of invalid bytes
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str | None:
    """The text, with "\\n" between its lines and no marks around it; None if the file is binary."""
    content = path.read_bytes()
    text = content.decode(_wide_encoding(content) or "utf-8", errors="surrogateescape")
    text = text.replace("\ufeff", "").rstrip("\0\x1a\r\n")
    if "\0" in text:
        return None
    if _UNDECODED.search(text):  # only names can depend on which code page it really is
        log.warning(f"{path} is not UTF-8, so its accented letters are read as Windows-1252.")
        text = _UNDECODED.sub(_as_windows, text)
    return re.sub(r"\r*\n|\r", "\n", text.replace("\xa0", " "))


def read_start(path: Path) -> str:
    """Enough of its first letters to tell a format by."""
    with reading(path, "a file"), path.open("rb") as file:
        start = file.read(_FORMAT_BYTES)
    return start.decode(_wide_encoding(start) or "utf-8", "replace").replace("\ufeff", "")


@contextmanager
def as_plain_text(path: Path) -> Iterator[Path]:
    """The file; or a copy in plain UTF-8, for a strict parser, if its start is anything else."""
    with path.open("rb") as file:
        start = file.read(_PLAINNESS_BYTES)
    plain = start.isascii() and not re.search(rb"\A\s|[\0\r]", start)
    binary = b"\0" in start and not _wide_encoding(start)
    if plain or binary or (text := read_text(path)) is None:
        yield path
        return
    with TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_text(text.lstrip() + "\n", "utf-8")
        yield copy


def _as_windows(found: re.Match[str]) -> str:
    return found[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, by its mark or by the zeros that its first letters hold."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16, every other byte of ASCII text is zero.
    start = content[:_ENCODING_BYTES]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
