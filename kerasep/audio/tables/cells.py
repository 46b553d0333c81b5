"""What one cell of a table holds."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable

INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))

_MISSING = ("", "-", "--", "na", "n/a", "null", "none")
_SPREADSHEET_ERROR = re.compile(r"#{2,}|#[¡¿]?[^\Wa-z\d][^\sa-z,;]*[!?]|#N[/.]?[A-Z]|#[A-Z_]{5,}_DATA|Err:\d+")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+(?:[{mark}]\d*)?") for mark, other in (".,", ",.")
}
_NEGATIVE = re.compile(r"\(([\d., ]+)\)|([\d., ]+)-")
_DATE_AND_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:")
_EPOCH = datetime.datetime(2000, 1, 1)


def is_spreadsheet_error(cell: str) -> bool:
    """Such as #DIV/0! or #N/A, in any language."""
    return _SPREADSHEET_ERROR.fullmatch(cell) is not None


def plain(cell: str) -> str:
    """With ASCII digits, signs and spaces."""
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("–", "-")


def number(cell: str, mark: str) -> float | None:
    """The value under that decimal mark, NaN where it is missing, or None for text. `1:02.5` is a time in seconds."""
    try:
        if mark == "." or "." not in cell:
            return float(cell if mark == "." else cell.replace(",", "."))
    except ValueError:
        pass
    if (simpler := plain(cell).strip(" '")) != cell:
        return number(simpler, mark)
    if cell.lower() in _MISSING or is_spreadsheet_error(cell):
        return math.nan
    if _GROUPED[mark].fullmatch(cell):
        return float(re.sub(rf"[^-+\d{mark}]", "", cell).replace(",", "."))
    if negative := _NEGATIVE.fullmatch(cell):
        return number(f"-{negative[1] or negative[2]}", mark)
    return _seconds(cell.replace(",", ".")) if ":" in cell else None


def any_number(cell: str) -> float | None:
    """`number` under either mark."""
    value = number(cell, ".")
    return number(cell, ",") if value is None else value


def shows_mark(cells: Iterable[str], mark: str) -> bool:
    """Whether some cell is a number only if `mark` is the decimal mark."""
    other = "," if mark == "." else "."
    return any(mark in cell and number(cell, other) is None and number(cell, mark) is not None for cell in cells)


def _seconds(cell: str) -> float | None:
    try:
        if _DATE_AND_TIME.match(cell):
            return (datetime.datetime.fromisoformat(cell).replace(tzinfo=None) - _EPOCH).total_seconds()
        return sum(float(part) * 60**place for place, part in enumerate(reversed(cell.split(":", 2))))
    except ValueError:
        return None
