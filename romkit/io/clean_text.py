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

_WORTH_IT = 2**16  # bytes; a smaller file is read sooner than a parser is imported
_HEAD_LINES = 120  # more than the search for a header looks at
_HEAD_BYTES = 2**16
_LEAST_ROWS = 3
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
        """None unless it is large, and starts as UTF-8 does."""
        with reading(path, "a table"):
            if path.stat().st_size < _WORTH_IT:
                return None
            with path.open("rb") as file:
                content = mmap(file.fileno(), 0, access=ACCESS_READ)
        end = rows = 0
        for _ in range(_HEAD_LINES):
            start, end = end, content.find(b"\n", end) + 1 or len(content)
            rows += not content[start:end].translate(None, _PLAIN + b",\t")
            if rows >= _LEAST_ROWS and end > _HEAD_BYTES:
                break
        try:
            head = content[:end].decode("utf-8-sig").replace("\r\n", "\n").replace("\xa0", " ")
        except UnicodeDecodeError:
            return None
        return None if re.search("[\0\r\ufeff]", head) else cls(content, head)

    def body(self, first_line: int, delimiter: str) -> Body | None:
        """The rest from this line on, if each line is a whole row of plain numbers."""
        start, end = 3 if self.content[:3] == BOM_UTF8 else 0, len(self.content)
        for _ in range(first_line - 1):
            start = self.content.find(b"\n", start) + 1
        while self.content[end - 1] in b"\r\n":
            end -= 1
        content = memoryview(self.content)[start:end]
        width = self.content[start : self.content.find(b"\n", start)].count(delimiter.encode()) + 1
        try:
            if delimiter == " ":
                return Body(content, delimiter, _in_columns(content.tobytes()))
            if delimiter in ",\t" and width > _WIDE:
                return Body(content, delimiter, _wide(content.tobytes(), delimiter, width))
            if delimiter in ",\t":
                return Body(content, delimiter, _by_arrow(content, delimiter, width))
        except ValueError:  # some line is not such a row
            pass
        return None


def _in_columns(content: bytes) -> Array:
    if content.translate(None, _PLAIN):
        raise ValueError("There is more than numbers.")
    values = np.loadtxt(BytesIO(content), ndmin=2)
    if len(values) != content.count(b"\n") + 1:
        raise ValueError("A line is empty.")
    return values


def _wide(content: bytes, delimiter: str, width: int) -> Array:
    """As one long column, once each line is known to be as wide."""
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
    values, start = np.empty((len(table), width)), 0
    for batch in table.to_batches():
        values[start : start + len(batch)] = batch.to_tensor().to_numpy()
        start += len(batch)
    return values
