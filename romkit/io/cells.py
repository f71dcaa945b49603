"""From a table file, however it was saved, to rows of cells; and from cells to numbers."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from dataclasses import dataclass, field
from pathlib import Path

from romkit.errors import InputError
from romkit.io.files import reading

MISSING = frozenset(
    {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "—"}
)

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_COMMENT = re.compile(r"""\s*"?(#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!|#+[,;\t])|%|//|!)""")
_TRAILING_COMMENT = re.compile(r"""\s+#\s[^"]*$""")
_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][-+]?[0-9]+)?")
_COMMA = re.compile(r"[-+]?[0-9]*,[0-9]+([eEdD][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([ ',.’])[0-9]{3}(?:\1[0-9]{3})*(?!\1)([.,][0-9]+)?")
_DELIMITERS = "\t;,| "


@dataclass
class Sheet:
    """The rows that hold something, each with its line number, and the comments above them."""

    delimiter: str = ""
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    comments: list[list[str]] = field(default_factory=list)
    passed_over: list[tuple[int, int]] = field(
        default_factory=list
    )  # lines like rows, and their widths

    def add(self, line: int, cells: list[str]) -> None:
        if any(cells):
            self.rows.append(cells)
            self.lines.append(line)
        elif len(cells) > 1:
            self.passed_over.append((line, len(cells)))


def read_sheet(path: Path) -> Sheet:
    """The cells of a workbook or a text file, as stripped text."""
    with reading(path, "a table"):
        content = path.read_bytes()
        if content.startswith(b"PK\x03\x04"):
            return _from_workbook(content)
        return _from_text(_decode(content, path))


def parse_number(cell: str) -> tuple[float, str] | None:
    """A cell's value and its decimal mark: ".", ",", or "" for none. None if it is no number."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
    text = text.removeprefix("'")
    if not (_PLAIN.fullmatch(text) or _COMMA.fullmatch(text)):
        if not (grouped := _GROUPED.fullmatch(text)):
            return None
        text = text.replace(grouped[1], "")
    mark = "," if "," in text else "." if "." in text else ""
    return float(text.lower().replace(",", ".").replace("d", "e")), mark


def may_be_thousands(cell: str) -> bool:
    """Whether a cell such as 1,250 or 1.250 could mean either of two numbers."""
    return bool(re.fullmatch(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}", cell))


def _decode(content: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    start = content[:1000]
    if start.count(0) > len(start) / 4:  # UTF-16 with no mark
        text = content.decode(
            "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        )
    else:
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError:  # a Windows code page: only names can depend on which one
            text = content.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a table that romkit reads: save it as CSV, xlsx or .npy.")
    return text


def _from_text(text: str) -> Sheet:
    lines = re.split(
        r"\r*\n|\r", text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\0\x1a\r\n")
    )
    comments, declared = [], re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    if declared:
        lines[0] = ""
    for index, line in enumerate(lines):
        # A header may start with a column called "#".
        if (comment := _COMMENT.match(line)) and not re.match(r'"?#"?[,;\t]', line):
            comments.append((index + 1, line[comment.end() :].lstrip("#").strip()))
            lines[index] = ""
        elif "#" in line:
            lines[index] = _TRAILING_COMMENT.sub("", line)
    sheet = Sheet(declared[1] if declared else _delimiter([line for line in lines if line.strip()]))
    if sheet.delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(
        (f"{line}\n" for line in lines), delimiter=sheet.delimiter, skipinitialspace=True
    )
    for cells in reader:
        sheet.add(reader.line_num, [cell.strip() for cell in cells])
    for at, line in comments:
        if any(map(parse_number, cells := _split(line, sheet.delimiter))):
            sheet.passed_over.append((at, len(cells)))
    last = sheet.lines[0] if sheet.lines else 0
    sheet.comments = [
        _split(line, _delimiter([line], sheet.delimiter)) for at, line in comments if at < last
    ]
    return sheet


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]


def _delimiter(lines: list[str], expected: str = "") -> str:
    """The one that leaves the largest share of numbers, and then the most columns."""
    if expected:
        return next((each for each in expected + _DELIMITERS if each in lines[0]), expected)
    sample = lines[-50:]

    def score(delimiter: str) -> tuple[float, int]:
        rows = [[cell for cell in _split(line, delimiter) if cell] for line in sample]
        numbers = [sum(parse_number(cell) is not None for cell in row) for row in rows]
        shares = [count / len(row) for count, row in zip(numbers, rows, strict=True) if count]
        return sum(shares), sum(numbers)

    best = max(_DELIMITERS, key=score)
    titles = [line for line in lines[:50] if not any(map(parse_number, _split(line, best)))]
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
