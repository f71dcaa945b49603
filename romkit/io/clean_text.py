"""The fast way through a large table: where nothing but plain numbers follows the header."""

import re
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, Self

import numpy as np

from romkit.arrays import Array
from romkit.io.files import reading

_WORTH_IT = 2**16  # bytes; a smaller file is read sooner than a parser is imported
_HEAD_LINES = 120  # more than the search for a header looks at
_HEAD_BYTES = 2**16
_LEAST_ROWS = 3
_WIDE = 500  # columns beyond which Arrow's cost for each outweighs its speed
_PLAIN = b"0123456789+-.eE \r\n"


@dataclass(frozen=True, eq=False)
class Body:
    """Lines of numbers, and the `columns` that they hold."""

    content: bytes
    delimiter: str
    columns: list[Array]

    def text_of(self, column: int) -> list[str]:
        """One column as it is written."""
        separator = None if self.delimiter == " " else self.delimiter
        lines = self.content.decode().splitlines()
        return [line.split(separator, column + 1)[column].strip() for line in lines]


@dataclass(frozen=True, eq=False)
class CleanText:
    """A file's `content`, and the text of its first lines."""

    content: bytes
    head: str

    @classmethod
    def of(cls, path: Path) -> Self | None:
        """None unless it is large, and starts as UTF-8 does."""
        with reading(path, "a table"):
            if path.stat().st_size < _WORTH_IT:
                return None
            content = path.read_bytes()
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
        start = 3 if self.content.startswith(b"\xef\xbb\xbf") else 0
        for _ in range(first_line - 1):
            start = self.content.index(b"\n", start) + 1
        content = self.content[start:].rstrip()
        if delimiter not in (",", "\t", " ") or content.translate(
            None, _PLAIN + delimiter.encode()
        ):
            return None
        width = content[: content.find(b"\n")].count(delimiter.encode()) + 1
        try:
            if delimiter == " " or width > _WIDE:
                separator = None if delimiter == " " else delimiter
                columns = list(np.loadtxt(BytesIO(content), delimiter=separator, ndmin=2).T)
            else:
                columns = _by_arrow(content, delimiter, width)
        except ValueError:
            return None
        is_whole = len(columns[0]) == content.count(b"\n") + 1  # an empty line would be skipped
        return Body(content, delimiter, columns) if is_whole else None


def _by_arrow(content: bytes, delimiter: str, width: int) -> list[Any]:
    import pyarrow
    from pyarrow import csv

    names = list(map(str, range(width)))
    table = csv.read_csv(
        pyarrow.py_buffer(content),
        csv.ReadOptions(column_names=names, use_threads=False),
        csv.ParseOptions(delimiter=delimiter),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.float64()), null_values=[]),
    )
    # Arrow's own to_numpy would import pandas.
    return [np.from_dlpack(column.combine_chunks()) for column in table.columns]
