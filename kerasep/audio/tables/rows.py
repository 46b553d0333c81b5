"""Splits the text of a table of numbers into rows of cells."""

import csv
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from kerasep.audio.tables import cells
from kerasep.errors import AudioError

_DELIMITERS = ",\t;| "
_SAMPLED_LINES, _SAMPLED_CHARACTERS = 20, 2000
_NOT_CONTENT = re.compile(r"\s*$|```|\"?sep=.\"?\W*$")


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False


def split(text: str, origin: object) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter."""
    numbered = enumerate(text.translate(cells.INVISIBLE).split("\n"), 1)
    lines = [(number, line.strip(" ")) for number, line in numbered if not _NOT_CONTENT.match(line)]
    content = [line for _, line in lines if not _is_comment(line)]
    delimiter = delimiter_of(content[len(content) // 2 :][:_SAMPLED_LINES])
    rows = []
    for number, line in lines:
        comment = _is_comment(line)
        try:
            rows.append(Row(number, cells_of(line.lstrip("# ") if comment else line, delimiter), comment))
        except csv.Error as error:
            raise AudioError(f"{origin}, line {number}: is not CSV: {error}.") from None
    return rows, delimiter


def delimiter_of(lines: Sequence[str]) -> str:
    """The one that makes most numbers of these lines, and least text."""

    def fit(delimiter: str) -> float:
        rows = [cells_of(line[:_SAMPLED_CHARACTERS], delimiter) for line in lines]
        values = [cells.any_number(cell) for row in rows for cell in row if cell]
        numbers = sum(value is not None for value in values)
        splits = numbers > 0 and 2 * sum(len(row) > 1 for row in rows) > len(rows)
        return 3 * numbers - len(values) if splits else -math.inf

    return max(_DELIMITERS, key=fit)


def cells_of(line: str, delimiter: str) -> list[str]:
    """Each line by itself, so that a stray quote in a remark cannot swallow the rows after it."""
    if '"' in line:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    return [cell.strip() for cell in (re.split(r"[ \t]+", line) if delimiter == " " else line.split(delimiter))]


def _is_comment(line: str) -> bool:
    return line.startswith("#") and not cells.is_spreadsheet_error(re.split(r"[,;|\s]", line, maxsplit=1)[0])
