"""Reads a CSV file however a spreadsheet saved it."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from kerasep import files
from kerasep.audio.tables.cells import INVISIBLE, is_spreadsheet_error, plain
from kerasep.errors import DataError, Error

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50
_LARGEST = 1e18  # beyond it, a power overflows float32
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)


class Row(NamedTuple):
    line: int
    cells: dict[str, str]


def read_table(path: Path, is_header: Callable[[list[str]], bool]) -> list[Row] | None:
    """The rows under the first line that `is_header` accepts, or None. Column names are like `source_1_path`."""
    try:
        text = files.read_text(path).translate(INVISIBLE)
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
            written = plain(cell)
            if not _NUMBER.fullmatch(written) or not abs(value := float(written.replace(",", "."))) < _LARGEST:
                found = (
                    f"{cell!r}, a spreadsheet's error"
                    if is_spreadsheet_error(cell)
                    else repr(cell)
                    if cell
                    else "empty"
                )
                raise DataError(f"{path}, line {row.line}: {column} is {found}. Write a plain number, like 0.5.")
            numbers[cell] = value
            for mark in set(written) & set(".,"):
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
            if not any(cell.strip("-") for cell in cells) or _is_remark(cells, len(named)):
                continue
            if _column_name(cells[0]) == header[0] and _repeats(cells, header):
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


def _is_remark(cells: list[str], columns: int) -> bool:
    """A comment, or the fence that closes a table copied from a web page."""
    return cells[0].startswith(("#", "```")) and len(cells) < columns and not is_spreadsheet_error(cells[0])


def _repeats(cells: list[str], header: list[str]) -> bool:
    """Files that were joined have their header again."""
    return list(map(_column_name, cells)) == header
