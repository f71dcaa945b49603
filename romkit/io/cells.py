"""What one cell of a table means: a number, a missing value, or text."""

import re
import unicodedata

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "—"}
_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][-+]?[0-9]+)?")
_COMMA = re.compile(r"[-+]?[0-9]*,[0-9]+([eEdD][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([ ',.’])[0-9]{3}(?:\1[0-9]{3})*(?!\1)([.,][0-9]+)?")
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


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


def is_missing(cell: str) -> bool:
    """Whether it is empty, or one of the ways to write that there is no value."""
    return cell.casefold() in _MISSING


def is_word(cell: str) -> bool:
    """Whether it is text, and neither a number nor a missing one."""
    return not is_missing(cell) and parse_number(cell) is None


def escaped(cell: str) -> str:
    """With a leading apostrophe, if a spreadsheet would take it for a formula."""
    return f"'{cell}" if cell.startswith(_FORMULA) and parse_number(cell) is None else cell


def unescaped(cell: str) -> str:
    """The reverse of `escaped`."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA) else cell
