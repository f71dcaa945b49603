"""The fast way through a large table: where nothing but plain numbers follows the header."""

import re
from codecs import BOM_UTF8
from dataclasses import dataclass
from io import BytesIO
from mmap import ACCESS_READ, mmap
from pathlib import Path
from typing import Self

import numpy as np

from romkit.inputs.arrays import Array
from romkit.io.files import reading

_LEAST_FILE_BYTES = 2**16  # bytes; a smaller file is read sooner than a parser is imported
_HEAD_LINES = 120  # more than the search for a header looks at
_HEAD_BYTES = 2**16  # the head ends sooner once it is this long,
_LEAST_ROWS = 3  # provided that it holds this many rows of numbers
_WIDE = 500  # columns beyond which Arrow's cost for each outweighs its speed
_PLAIN = b"0123456789+-.eE \r\n"


@dataclass(frozen=True, eq=False)
class Body:
    """Lines of numbers, and the `values` (lines, columns) that they hold."""

    content: memoryview
    delimiter: str
    values: Array

    def text_of(self, column: int) -> list[str]:
        """One column as it is written."""
        separator = None if self.delimiter == " " else self.delimiter
        lines = str(self.content, "ascii").splitlines()
        return [line.split(separator, column + 1)[column].strip() for line in lines]


@dataclass(frozen=True, eq=False)
class CleanText:
    """A file's `content`, and the text of its first lines."""

    content: mmap
    head: str

    @classmethod
    def of(cls, path: Path) -> Self | None:
        """Map the file into memory. None if it is small, or if its head is not plain UTF-8."""
        with reading(path, "a table"):
            if path.stat().st_size < _LEAST_FILE_BYTES:
                return None
            with path.open("rb") as file:
                content = mmap(file.fileno(), 0, access=ACCESS_READ)
        end = numeric_rows = 0
        for _ in range(_HEAD_LINES):
            start = end
            end = content.find(b"\n", start) + 1 or len(content)
            if not content[start:end].translate(None, _PLAIN + b",\t"):
                numeric_rows += 1
            if numeric_rows >= _LEAST_ROWS and end > _HEAD_BYTES:
                break
        try:
            head = content[:end].decode("utf-8-sig").replace("\r\n", "\n").replace("\xa0", " ")
        except UnicodeDecodeError:
            return None
        return None if re.search("[\0\r\ufeff]", head) else cls(content, head)

    def body(self, first_line: int, delimiter: str) -> Body | None:
        """The rest from this line on, if each line is a whole row of plain numbers."""
        start = len(BOM_UTF8) if self.content[: len(BOM_UTF8)] == BOM_UTF8 else 0
        for _ in range(first_line - 1):
            start = self.content.find(b"\n", start) + 1
        end = len(self.content)
        while self.content[end - 1] in b"\r\n":
            end -= 1
        content = memoryview(self.content)[start:end]
        width = self.content[start : self.content.find(b"\n", start)].count(delimiter.encode()) + 1
        try:
            if delimiter == " ":
                return Body(content, delimiter, _space_separated(content.tobytes()))
            if delimiter in ",\t" and width > _WIDE:
                return Body(content, delimiter, _wide(content.tobytes(), delimiter, width))
            if delimiter in ",\t":
                return Body(content, delimiter, _by_arrow(content, delimiter, width))
        except ValueError:  # some line is not such a row
            pass
        return None


def _space_separated(content: bytes) -> Array:
    if content.translate(None, _PLAIN):
        raise ValueError("There is more than numbers.")
    values = np.loadtxt(BytesIO(content), ndmin=2)
    if len(values) != content.count(b"\n") + 1:
        raise ValueError("A line is empty.")
    return values


def _wide(content: bytes, delimiter: str, width: int) -> Array:
    """Parse a wide table as one long column, after checking that each line has `width` cells."""
    if any(line.count(delimiter.encode()) != width - 1 for line in BytesIO(content)):
        raise ValueError("The lines differ in length.")
    column = _by_arrow(content.replace(delimiter.encode(), b"\n"), delimiter, 1)
    return column.reshape(-1, width)


def _by_arrow(content: bytes | memoryview, delimiter: str, width: int) -> Array:
    import pyarrow
    from pyarrow import csv

    names = list(map(str, range(width)))
    table = csv.read_csv(
        pyarrow.py_buffer(content),
        csv.ReadOptions(column_names=names),
        csv.ParseOptions(delimiter=delimiter, quote_char=False, ignore_empty_lines=False),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.float64()), null_values=[]),
    )
    values = np.empty((len(table), width))
    start = 0
    for batch in table.to_batches():
        values[start : start + len(batch)] = batch.to_tensor().to_numpy()
        start += len(batch)
    return values
