"""Finds the header, the body and the columns of numbers in a table of ECG leads."""

import collections
import math
import re
from typing import NamedTuple

from kerasep.audio.table import Row, Table, any_number, plain
from kerasep.errors import AudioError

_SECONDS = r"s|secs?|seconds?|ms|msec|milliseconds"
_TIME = re.compile(rf"(t|time|time[ _]?stamp|elapsed[ _]time|(?!s$)({_SECONDS}))([ _(\[/]+(in )?({_SECONDS})[)\]]?)?")
_COUNTER = re.compile(r"(sample|index)s?( ?#)?")
_UNIT = re.compile(rf"[(\[]?({_SECONDS}|[muμn]?v|adu|a\.u\.|samples?|[hms:.]+|-*)[)\]]?")
_WITH_UNIT = re.compile(r"[-+]?[\d.,]+ ?([muμn]?v|m?s|%)")
_SAMPLED_ROWS = 2000
_LEAST_FILLED = 0.05  # a column with fewer numbers holds marks or remarks


class Parts(NamedTuple):
    """`header` is the row of names, if there is one, and those of units. `columns` hold numbers."""

    header: list[Row]
    body: list[Row]
    columns: list[int]


def is_time(name: str) -> bool:
    return _TIME.fullmatch(_simple(name)) is not None


def is_counter(name: str) -> bool:
    return _COUNTER.fullmatch(_simple(name)) is not None


def find(table: Table) -> Parts:
    rows = table.rows
    content = [row for row in rows if not row.is_comment]
    while content and not any(map(_is_number, content[-1].cells)) and not _only_missing(content[-1]):
        content.pop()  # empty rows, or a closing remark
    columns = _columns_of_numbers(content)
    if not columns:
        raise AudioError(f"{table.path}: has no rows of numbers" + (" under its header." if rows else ": it is empty."))
    start = _start_of_body(content, columns)
    body, above = content[start:], [row for row in content[:start] if any(row.cells)]
    header = _header(above, columns)
    if not header:  # NumPy writes the names as a comment
        comments = [_uncommented(row) for row in rows if row.is_comment and row.line < body[0].line]
        header = _header(list(filter(_names_time, comments))[-1:], columns)
    if above and not header and (above[-1].line == body[0].line - 1 or _names_time(above[-1])):
        header = above[-1:] if len(above[-1].cells) <= columns[-1] else []  # too narrow, which is reported below
    body = [row for row in body if not any(row.cells == heading.cells for heading in header)]  # files were joined
    _check_widths(header, body, columns, table)
    return Parts(header, body, columns)


def _simple(cell: str) -> str:
    return plain(cell).lower()


def _uncommented(row: Row) -> Row:
    first = row.cells[0].lstrip("# ")
    return Row(row.line, [first] * bool(first) + row.cells[1:])


def _is_number(cell: str) -> bool:
    value = any_number(cell)
    return value is not None and not math.isnan(value)


def _only_missing(row: Row) -> bool:
    """Whether it is a sample that says it is missing, as NaN or #N/A do."""
    return any(cell.strip("-") for cell in row.cells) and None not in map(any_number, row.cells)


def _names_time(row: Row) -> bool:
    return any(is_time(cell) or is_counter(cell) for cell in row.cells)


def _columns_of_numbers(rows: list[Row]) -> list[int]:
    first = next((index for index, row in enumerate(rows) if any(map(_is_number, row.cells))), len(rows))
    sample = rows[first :: max(len(rows) // _SAMPLED_ROWS, 1)]
    numbers, texts = collections.Counter[int](), collections.Counter[int]()
    for row in sample:
        for column, cell in enumerate(row.cells):
            numeric = _is_number(cell) or _WITH_UNIT.fullmatch(_simple(cell)) is not None
            numbers[column] += numeric
            texts[column] += not numeric and any_number(cell) is None
    width = collections.Counter(len(row.cells) for row in sample).most_common(1)[0][0] if sample else 0
    return [column for column in range(width) if numbers[column] > max(texts[column], _LEAST_FILLED * len(sample))]


def _start_of_body(rows: list[Row], columns: list[int]) -> int:
    """From the first row that is all numbers, back over those with a missing or a bad cell."""

    def own(row: Row) -> list[str]:
        return [row.cells[column] if column < len(row.cells) else "" for column in columns]

    def is_sample(row: Row) -> bool:
        numbers, texts = sum(map(_is_number, own(row))), sum(any_number(cell) is None for cell in own(row))
        if _only_missing(row) or any(_WITH_UNIT.fullmatch(_simple(cell)) for cell in own(row)):
            return len(row.cells) > columns[-1]
        # Leads may be named by their numbers, as pandas does after its unnamed index.
        numbered = any(row.cells[1:] == [str(first + n) for n in range(len(row.cells) - 1)] for first in (0, 1))
        heading = (_names_time(row) and texts) or (numbered and len(row.cells) > 1 and not _is_number(row.cells[0]))
        return numbers >= max(texts, 1) and len(row.cells) > columns[-1] and not (heading and row is not rows[-1])

    whole = (index for index, row in enumerate(rows) if all(map(_is_number, own(row))))
    start = next(whole, len(rows) - 1)
    while start and (is_sample(rows[start - 1]) or not any(rows[start - 1].cells)):
        start -= 1
    return next(index for index in range(start, len(rows)) if any(rows[index].cells))


def _header(above: list[Row], columns: list[int]) -> list[Row]:
    """Of the rows above the body, the names and the units. Titles and details of the export lie further up."""

    def is_full(row: Row) -> bool:
        return len(row.cells) > columns[-1] and all(row.cells[column] for column in columns if column)

    def is_units(row: Row) -> bool:
        return len(row.cells) > 1 and all(_UNIT.fullmatch(_simple(cell)) for cell in row.cells[: columns[-1] + 1])

    if len(above) > 1 and is_full(above[-2]):
        names, last = above[-2:]
        in_mv = len(columns) == 1 and _UNIT.fullmatch(_simple(last.cells[0]))
        if is_units(last) or in_mv or (_names_time(names) and not _names_time(last) and is_full(last)):
            return [names, last]
    return above[-1:] if above and is_full(above[-1]) else []


def _check_widths(header: list[Row], body: list[Row], columns: list[int], table: Table) -> None:
    model = (header or body)[0]
    width = len(model.cells) if header else max(len(model.cells), columns[-1] + 1)
    ends_in_remarks = width > columns[-1] + 1 and bool(model.cells[-1])
    for row in body:
        short, long = len(row.cells) <= columns[-1] and any(row.cells), any(row.cells[width:])
        if short or (long and not (ends_in_remarks and not _is_number(row.cells[width - 1]))):
            remedy = "If commas also mark decimals, save it with semicolons." if long else "Complete or remove the row."
            raise table.fault(row.line, f"has {len(row.cells)} cells, where line {model.line} has {width}. {remedy}")
