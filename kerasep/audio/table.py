"""The one reader of CSV files, however a spreadsheet or a recorder saved them."""

import collections
import csv
import datetime
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from kerasep.errors import Error
from kerasep.host import files

_DELIMITERS = "\t;|, "  # of two that fit equally well, the later is more likely part of a cell
_SAMPLED_LINES, _SAMPLED_CHARACTERS = 20, 2000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_NOT_CONTENT = re.compile(r"\s*$|```|\"?sep=.\"?\W*$")
_MISSING = ("", "-", "--", "na", "n/a", "null", "none")
_SPREADSHEET_ERROR = re.compile(r"#{2,}|#[¡¿]?[^\Wa-z\d][^\sa-z,;]*[!?]|#N[/.]?[A-Z]|#[A-Z_]{5,}_DATA|Err:\d+")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+(?:[{mark}]\d*)?") for mark, other in (".,", ",.")
}
_NEGATIVE = re.compile(r"\(([\d., ]+)\)|([\d., ]+)-")
_EPOCH = datetime.datetime(2000, 1, 1)


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith("#") and not is_spreadsheet_error(self.cells[0])


class Table:
    """The rows of a file that are not blank lines, with their cells stripped. What is wrong raises `error`."""

    def __init__(self, path: Path, error: type[Error], text: str | None = None) -> None:
        self.path, self._error = path, error
        try:
            lines = (files.read_text(path) if text is None else text).translate(_INVISIBLE).split("\n")
        except Error as cause:
            raise error(str(cause)) from None
        numbers = [number for number, line in enumerate(lines, 1) if not _NOT_CONTENT.match(line)]
        lines = [lines[number - 1].strip(" ") for number in numbers]
        self.delimiter = _delimiter_of([line for line in lines if not line.startswith("#")])
        try:
            self.rows = [Row(numbers[index], cells) for index, cells in _split(lines, self.delimiter)]
        except csv.Error as cause:
            raise error(f"{path}: is not CSV: {cause}.") from None

    def fault(self, line: int, problem: str) -> Error:
        return self._error(f"{self.path}, line {line}: {problem}")

    def numbers(self, cells: Sequence[tuple[int, str]]) -> tuple[list[float], str]:
        """The values of cells, given with their lines, and the one decimal mark of them all. A missing value is NaN."""
        mark = self._decimal_mark(cells)
        values = []
        for line, cell in cells:
            if (value := number(cell, mark)) is None:
                mixed = any_number(cell) is not None
                remedy = f"The file's decimal mark is {mark!r}; use it throughout." if mixed else "Mend the cell."
                raise self.fault(line, f"{cell[:40]!r} is not a number. {remedy}")
            values.append(value)
        return values, mark

    def _decimal_mark(self, cells: Sequence[tuple[int, str]]) -> str:
        points, commas = ([one for one in cells if mark in one[1] and any_number(one[1]) is not None] for mark in ".,")
        if not commas:
            return "."
        # A cell that is a number under one mark alone, such as 0,5 or 1.250,5, shows which it is.
        shown = {mark for _, cell in points + commas for mark, other in (".,", ",.") if number(cell, other) is None}
        mark = "." if "." in shown else "," if shown or self.delimiter == ";" or ":" in commas[0][1] else None
        if mark is None:
            problem = f"the comma in {commas[0][1]!r} may mark decimals or thousands."
            raise self.fault(commas[0][0], f"{problem} Save the numbers with a decimal point, and no separators.")
        other, with_other = (",", commas) if mark == "." else (".", points)
        if with_other and all(None not in (number(cell, mark), number(cell, other)) for _, cell in with_other):
            raise self._error(
                f"{self.path}: has a decimal point on line {points[0][0]} and a decimal comma on line {commas[0][0]}, "
                "so one may mark thousands. Use one of them throughout."
            )
        return mark


def is_spreadsheet_error(cell: str) -> bool:
    """Such as #DIV/0! or #N/A, in any language."""
    return _SPREADSHEET_ERROR.fullmatch(cell) is not None


def plain(cell: str) -> str:
    """With ASCII digits, signs and spaces, and without single quotes around it."""
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("–", "-").strip(" '")


def number(cell: str, mark: str) -> float | None:
    """The value under that decimal mark, NaN where it is missing, or None for text. `1:02.5` is a time in seconds."""
    try:
        if mark == "." or "." not in cell:
            return float(cell if mark == "." else cell.replace(",", "."))
    except ValueError:
        pass
    if (simpler := plain(cell)) != cell:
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


def _seconds(cell: str) -> float | None:
    try:
        if re.match(r"\d{4}-\d\d-\d\d[ T]", cell):
            return (datetime.datetime.fromisoformat(cell).replace(tzinfo=None) - _EPOCH).total_seconds()
        return sum(float(part) * 60**place for place, part in enumerate(reversed(cell.split(":", 2))))
    except ValueError:
        return None


def _delimiter_of(lines: list[str]) -> str:
    """The one that gives the largest share of numbers, and then the most rows of one width."""
    top, middle = lines[:_SAMPLED_LINES], lines[len(lines) // 2 :][:_SAMPLED_LINES]

    def fit(delimiter: str) -> tuple[float, int]:
        rows = [_cells(line[:_SAMPLED_CHARACTERS], delimiter) for line in top + middle]
        body = rows[len(top) :]
        values = [any_number(cell) for row in body for cell in row if cell]
        share = 1 - values.count(None) / len(values) if values else 0.0
        if 2 * sum(len(row) > 1 for row in body) <= len(body) or (delimiter == " " and share <= 0.5):
            return -1 + (delimiter == ",") / 2, 0  # for a single column
        return share, max(collections.Counter(len(row) for row in rows if len(row) > 1).values())

    return max(_DELIMITERS, key=fit)


def _split(lines: list[str], delimiter: str) -> Iterable[tuple[int, list[str]]]:
    """Each row, with the index of its last line. Where quotes do not pair up, every line is a row by itself."""
    if delimiter != " ":
        reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            return [(reader.line_num - 1, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            pass
    return enumerate(_cells(line, delimiter) for line in lines)


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
