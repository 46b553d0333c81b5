"""Reads a CSV file by the names of its columns."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from kerasep.audio.table import Table, is_spreadsheet_error
from kerasep.data.readers.text_files import lines_of
from kerasep.errors import DataError

_HEADER_WITHIN = 50
_PIECE_LINES = 10_000
_LARGEST = 1e18  # beyond it, a power overflows float32


class Row(NamedTuple):
    line: int
    cells: dict[str, str]
    table: Table


def read_table(path: Path, is_header: Callable[[list[str]], bool]) -> list[Row] | None:
    """The rows under the first line that `is_header` accepts, or None. Column names are like `source_1_path`."""
    pieces = list(read_in_pieces(path, is_header))
    return list(itertools.chain(*pieces)) if pieces else None


def read_in_pieces(path: Path, is_header: Callable[[list[str]], bool]) -> Iterator[list[Row]]:
    """`read_table` for a table of any length. It yields nothing if there is no header."""
    lines, heading, before = lines_of(path), list[str](), 0
    while piece := list(itertools.islice(lines, _PIECE_LINES)):
        unclosed = sum(line.count('"') for line in piece) % 2
        while unclosed and len(piece) < 2 * _PIECE_LINES and (line := next(lines, None)) is not None:
            piece.append(line)
            unclosed ^= line.count('"') % 2
        table = Table(path, DataError, "\n".join(heading + piece))
        table.rows = (
            [row._replace(line=row.line + before - len(heading)) for row in table.rows] if before else table.rows
        )
        headers = ([column_name(cell) for cell in row.cells] for row in table.rows[:_HEADER_WITHIN])
        index, header = next(((index, names) for index, names in enumerate(headers) if is_header(names)), (0, None))
        if header is None:
            if before:
                raise table.fault(before + 1, "is not divided into columns as the lines above are.")
            return
        yield list(_rows(table, header, index))
        heading, before = heading or [piece[table.rows[index].line - 1]], before + len(piece)


def read_numbers(path: Path, rows: list[Row], columns: Iterable[str], required: bool = True) -> dict[str, float]:
    """The value of each distinct cell in `columns`. Unless they are `required`, empty cells are passed over."""
    places = {
        row.cells[name]: (row.line, name) for name in columns for row in reversed(rows) if required or row.cells[name]
    }
    values = rows[0].table.numbers([(line, cell) for cell, (line, _) in places.items()])[0] if rows else []
    for (cell, (line, column)), value in zip(places.items(), values, strict=True):
        if not abs(value) < _LARGEST and (required or is_spreadsheet_error(cell)):
            found = (
                f"{cell!r}, a spreadsheet's error" if is_spreadsheet_error(cell) else repr(cell) if cell else "empty"
            )
            raise DataError(f"{path}, line {line}: {column} is {found}. Write a plain number, like 0.5.")
    return dict(zip(places, values, strict=True))


def column_name(cell: str) -> str:
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", cell)))
    return "_".join(words).lower()


def _rows(table: Table, header: list[str], index: int) -> Iterator[Row]:
    heading = table.rows[index].cells
    named = [name for name in header if name]
    if repeated := [name for name in named if named.count(name) > 1]:
        raise table.fault(table.rows[index].line, f"has the column {repeated[0]} twice. Remove one.")
    for row in table.rows[index + 1 :]:
        line, cells = row
        joined = cells[0].lower() == heading[0].lower() and list(map(column_name, cells)) == header
        if joined or not any(cell.strip("-") for cell in cells) or (row.is_comment and len(cells) < len(named)):
            continue
        if any(cells[len(header) :]):
            remedy = f"Put quotes around any name or number that holds {table.delimiter!r}."
            raise table.fault(line, f"has {len(cells)} cells under {len(header)} columns. {remedy}")
        yield Row(line, dict(zip(header, cells + [""] * len(header), strict=False)), table)
