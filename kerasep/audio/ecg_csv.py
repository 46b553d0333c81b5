"""ECG as a table: a column for each lead, perhaps under a header and beside a column of times."""

import csv
import io
import logging
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kerasep.audio import ecg_columns
from kerasep.audio.table import Row, Table, any_number, is_spreadsheet_error
from kerasep.errors import AudioError
from kerasep.host import files

SUFFIXES = (".csv", ".tsv", ".txt")

_logger = logging.getLogger(__name__)

_MILLISECONDS = re.compile(r"(^|[^a-z:])(ms|msec|milliseconds)([^a-z]|$)")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t")
_SNIFFED_LINES = 20


class Layout(NamedTuple):
    delimiter: str
    decimal_mark: str
    header: list[list[str]]
    copied: dict[int, list[str]]  # the columns of times or sample numbers, as they were written


def recognises(path: Path, head: bytes) -> bool:
    """Whether most lines of `head` are mostly numbers."""
    # Dropping zeros and high bytes leaves the digits of every Unicode form.
    text = head.replace(b"\0", b"").decode("ascii", "ignore")
    rows = [row for row in Table(path, AudioError, text.replace("\r", "\n")).rows if any(row.cells)][:-1]
    body = [row for row in rows if not row.is_comment][2:][-_SNIFFED_LINES:]
    timed = any(ecg_columns.is_time(cell) for row in rows for cell in row.cells[:64])

    def is_sample(row: Row) -> bool:
        values = [any_number(cell) for cell in row.cells if cell]
        numbers = len(values) - values.count(None)
        return 2 * numbers >= len(values) or (timed and numbers >= 2)

    return 2 * sum(map(is_sample, body)) > len(body)


def read(path: Path) -> tuple[np.ndarray, float | None, list[str], Layout]:
    table = Table(path, AudioError)
    header, body, columns = ecg_columns.find(table)
    names = [header[0].cells[column].strip(" '") if header else f"lead{n}" for n, column in enumerate(columns, 1)]
    # pandas leaves its index unnamed.
    copied = [
        at
        for at, name in enumerate(names)
        if ecg_columns.is_time(name) or ecg_columns.is_counter(name) or (not name and not at)
    ]
    copied = copied if len(copied) < len(names) else []
    time = next((at for at in copied if ecg_columns.is_time(names[at])), None)
    leads = [at for at in range(len(names)) if at not in copied]
    _mention_left_out(header, columns, path)

    body = [row for row in body if any(row.cells) or not copied]  # with no clock, an empty row is a missing sample
    written = [[row.cells[column] if column < len(row.cells) else "" for row in body] for column in columns]
    cells = [(row.line, cell) for column in written for row, cell in zip(body, column, strict=True)]
    numbers, mark = table.numbers(cells)
    values = np.reshape(numbers, (len(columns), -1))
    if errors := sorted(cells[at] for at in np.flatnonzero(np.isnan(values)) if is_spreadsheet_error(cells[at][1])):
        message = "%s, line %d: %s is a spreadsheet's error. %d such cell(s) count as missing."
        _logger.warning(message, path, *errors[0], len(errors))
    heading = [[row.cells[column] if column < len(row.cells) else "" for column in columns] for row in header]
    rate = None
    if time is not None:
        in_milliseconds = any(_MILLISECONDS.search(row[time].lower()) for row in heading)
        rate = _rate(values[time] / (1000 if in_milliseconds else 1), body, path)
    kept = {at: _completed(written[at], values[at], mark) for at in copied}
    layout = Layout(table.delimiter, mark, heading, kept)
    return np.stack([values[at] for at in leads], axis=1), rate, [names[at] for at in leads], layout


def write(folder: Path, name: str, signals: np.ndarray, layout: Layout) -> Path:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=layout.delimiter, lineterminator="\n")
    # A spreadsheet would run a heading that looks like a formula.
    writer.writerows(
        [f"'{cell}" if cell.startswith(_FORMULA_STARTS) and cell != "-" else cell for cell in row]
        for row in layout.header
    )
    for index, values in enumerate(signals.tolist()):
        row = [f"{value:.7g}".replace(".", layout.decimal_mark).replace("nan", "NaN") for value in values]
        for place, column in layout.copied.items():
            row.insert(place, column[index])
        writer.writerow(row)
    path = folder / f"{name}.csv"
    files.write_text(path, text.getvalue())
    return path


def _mention_left_out(header: list[Row], columns: list[int], path: Path) -> None:
    names = header[0].cells if header else []
    left_out = [name for column, name in enumerate(names) if name and column not in columns]
    if left_out:
        _logger.warning("%s: leaving out %s: not a column of numbers.", path, ", ".join(map(repr, left_out)))


def _rate(seconds: np.ndarray, body: list[Row], path: Path) -> float:
    """Times are often rounded, so they need only lie within a step or so of an even grid."""
    known = np.flatnonzero(np.isfinite(seconds))
    if len(known) < 2:
        raise AudioError(f"{path}: has fewer than two times, which give no sample rate.")
    if len(known) < len(seconds):
        line = body[int(np.argmin(np.isfinite(seconds)))].line
        _logger.warning("%s, line %d: has no time. Rows without one keep their place.", path, line)
    times, places = seconds[known] - seconds[known[0]], known - known[0]
    step = times[-1] / places[-1]
    if not step > 0 or not np.all(np.abs(times - step * places) <= 1.5 * step):
        steps = np.diff(times) / np.diff(places)
        if np.median(steps) < 0:
            raise AudioError(f"{path}: its times fall. Sort the rows from the earliest to the latest.")
        line = body[known[1 + np.abs(steps - np.median(steps)).argmax()]].line
        raise AudioError(f"{path}, line {line}: its times do not rise in even steps. Split it there, or resample it.")
    if step >= 1:
        raise AudioError(f"{path}: its times are {step:g} s apart. If they are milliseconds, name the column time_ms.")
    return float(1 / step)


def _completed(written: list[str], values: np.ndarray, mark: str) -> list[str]:
    """A column of times or counts, with the missing ones put in line with the rest."""
    known, completed = np.flatnonzero(np.isfinite(values)), list(written)
    for at in np.flatnonzero(~np.isfinite(values)):
        completed[at] = ""
        if len(known) > 1 and ":" not in written[known[0]]:
            step = (values[known[-1]] - values[known[0]]) / (known[-1] - known[0])
            completed[at] = f"{round(values[known[0]] + step * (at - known[0]), 9) + 0:.15g}".replace(".", mark)
    return completed
