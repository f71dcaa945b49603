"""From a table file, however it was saved, to rows of cells."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from romkit.errors import InputError
from romkit.io.cells import parse_number
from romkit.io.files import reading, starts_with
from romkit.io.text import read_text

_COMMENT = re.compile(r"""\s*"?(#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!|#+[,;\t])|%|//|!)""")
_TRAILING_COMMENT = re.compile(r"""\s+#\s[^"]*$""")
_DELIMITERS = "\t;,| "
_SAMPLE_CHARACTERS = 100_000  # the characters of a line that tell its delimiter
_SAMPLE_LINES = 50  # at each end of a file, from which its delimiter is told


@dataclass
class Sheet:
    """The rows that hold something, each with its line number, and the comments above them.

    passed_over: the number and the width of each comment or empty line that looks like a row.
    """

    delimiter: str = ""
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    comments: list[list[str]] = field(default_factory=list)
    passed_over: list[tuple[int, int]] = field(default_factory=list)

    def add(self, line: int, cells: list[str]) -> None:
        if any(cells):
            self.rows.append(cells)
            self.lines.append(line)
        elif len(cells) > 1:
            self.passed_over.append((line, len(cells)))


def read_sheet(path: Path) -> Sheet:
    """The cells of a workbook or a text file, as stripped text."""
    with reading(path, "a table"):
        if starts_with(path, b"PK\x03\x04"):
            return _from_workbook(path.read_bytes())
        if (text := read_text(path)) is None:
            raise InputError(
                f"{path} is not a table that romkit reads: save it as CSV, xlsx or .npy."
            )
        return sheet_of_text(text)


def sheet_of_text(text: str) -> Sheet:
    """The cells of lines that end in "\\n"."""
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    if declared:
        lines[0] = ""
    comments = _take_comments(lines)
    sheet = Sheet(declared[1] if declared else _delimiter([line for line in lines if line.strip()]))
    for number, cells in _rows(lines, sheet.delimiter):
        sheet.add(number, cells)

    first = sheet.lines[0] if sheet.lines else 0
    for number, comment in comments.items():
        if any(map(parse_number, cells := _split(comment, sheet.delimiter))):
            sheet.passed_over.append((number, len(cells)))
        if number < first:  # it may be a header, with a delimiter of its own
            own = next((each for each in sheet.delimiter + _DELIMITERS if each in comment), " ")
            sheet.comments.append(_split(comment, own))
    return sheet


def _take_comments(lines: list[str]) -> dict[int, str]:
    """Blank the comments, and return those that fill a line, by its number."""
    comments = {}
    for index, line in enumerate(lines):
        # A header may start with a column called "#".
        if (comment := _COMMENT.match(line)) and not re.match(r'"?#"?[,;\t]', line):
            comments[index + 1] = line[comment.end() :].lstrip("#").strip()
            lines[index] = ""
        elif "#" in line:
            lines[index] = _TRAILING_COMMENT.sub("", line)
    return comments


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [cell.strip() for cell in cells]


def _split(line: str, delimiter: str) -> list[str]:
    return next(_rows([line], delimiter))[1]


def _delimiter(lines: list[str]) -> str:
    """The delimiter that leaves the largest share of numbers, and then the most columns."""
    # Under a wrong delimiter a whole line is one cell, and csv refuses cells beyond its limit.
    head = [line[:_SAMPLE_CHARACTERS] for line in lines[:_SAMPLE_LINES]]
    sample = [line[:_SAMPLE_CHARACTERS] for line in lines[-_SAMPLE_LINES:]]

    def score(delimiter: str) -> tuple[float, int]:
        rows = [[cell for cell in _split(line, delimiter) if cell] for line in sample]
        numbers = [sum(parse_number(cell) is not None for cell in row) for row in rows]
        shares = [count / len(row) for count, row in zip(numbers, rows, strict=True) if count]
        return sum(shares), sum(numbers)

    best = max(_DELIMITERS, key=score)
    titles = [line for line in head if not any(map(parse_number, _split(line, best)))]
    if best == "," and titles and "," not in titles[-1] and score(";")[0] == score(",")[0]:
        return ";"  # one titled column, with decimal commas
    return best


def _from_workbook(content: bytes) -> Sheet:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = []
        for page in book.worksheets:
            page.reset_dimensions()
            sheet = Sheet()
            for line, values in enumerate(page.iter_rows(values_only=True), start=1):
                cells = ["" if value is None else str(value).strip() for value in values]
                if not (cells and cells[0].startswith("# ")):
                    sheet.add(line, cells)
            if page.sheet_state == "visible":
                sheets.append(sheet)

    def has_numbers(sheet: Sheet) -> bool:
        return any(parse_number(cell) for row in sheet.rows for cell in row)

    return next(filter(has_numbers, sheets), Sheet())
