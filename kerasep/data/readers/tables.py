"""Reads a CSV file however a spreadsheet saved it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from kerasep import files
from kerasep.errors import DataError, Error

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


class Row(NamedTuple):
    line: int
    cells: dict[str, str]


def read_table(path: Path, is_header: Callable[[list[str]], bool]) -> list[Row] | None:
    """The rows under the first line that `is_header` accepts, or None. Column names are like `source_1_path`."""
    try:
        text = files.read_text(path).translate(_INVISIBLE)
    except Error as error:
        raise DataError(str(error)) from None
    lines = text.split("\n")
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in _DELIMITERS:
            header = [_column_name(cell) for cell in line.split(delimiter)]
            if is_header(header):
                return _rows(path, header, "\n".join(lines[number + 1 :]), delimiter, number + 1)
    return None


def read_numbers(path: Path, rows: Iterable[Row], columns: Iterable[str]) -> dict[str, float]:
    """The value of each distinct cell in `columns`. A file may use decimal points or decimal commas, but not both."""
    numbers: dict[str, float] = {}
    marks: dict[str, int] = {}
    columns = list(columns)
    for row in rows:
        for column in columns:
            cell = row.cells[column]
            plain = cell.replace("\u2212", "-")
            if not _NUMBER.fullmatch(plain) or not math.isfinite(value := float(plain.replace(",", "."))):
                raise DataError(f"{path}, line {row.line}: {column} is {cell!r}. Write a plain number, like 0.5.")
            numbers[cell] = value
            for mark in set(cell) & set(".,"):
                marks.setdefault(mark, row.line)
    if len(marks) > 1:
        raise DataError(
            f"{path}: has a decimal point on line {marks['.']} and a decimal comma on line {marks[',']}, so one may "
            "mark thousands. Use one of them throughout."
        )
    return numbers


def _column_name(cell: str) -> str:
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", cell)))
    return "_".join(words).lower()


def _rows(path: Path, header: list[str], body: str, delimiter: str, offset: int) -> list[Row]:
    named = [name for name in header if name]
    if repeated := [name for name in named if named.count(name) > 1]:
        raise DataError(f"{path}, line {offset}: has the column {repeated[0]} twice. Remove one.")
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for raw in reader:
            cells, line = [cell.strip() for cell in raw], offset + reader.line_num
            comment = cells and cells[0].startswith("#") and len(cells) < len(named)
            if not any(cells) or comment or (_column_name(cells[0]) == header[0] and _repeats(cells, header)):
                continue
            if any(cells[len(header) :]):
                raise DataError(
                    f"{path}, line {line}: has {len(cells)} cells under {len(header)} columns. "
                    f"Put quotes around any name or number that holds {delimiter!r}."
                )
            rows.append(Row(line, dict(zip(header, cells + [""] * len(header), strict=False))))
    except csv.Error as error:
        raise DataError(f"{path}, line {offset + reader.line_num}: is not CSV: {error}.") from None
    return rows


def _repeats(cells: list[str], header: list[str]) -> bool:
    """Files that were joined have their header again."""
    return list(map(_column_name, cells)) == header
