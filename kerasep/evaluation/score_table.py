"""`scores.csv`: a row for each mixture, and the names of its columns."""

import csv
import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kerasep.errors import DataError
from kerasep.evaluation.metrics import METRICS
from kerasep.evaluation.statistics import keys_of
from kerasep.host import files

Row = dict[str, Any]

SCORE_KEYS = tuple(key for metric in METRICS for key in (f"{metric}_i", metric, f"input_{metric}"))
_TEXT_COLUMNS = ("name", "speakers", "data")
# Some spreadsheets also start a cell after a semicolon, a tab or a line break, even inside quotes.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@])""")


def source_key(source: str, key: str) -> str:
    """The column of one named source's score."""
    return f"{source}.{key}"


def leading_keys(rows: Sequence[Row]) -> list[str]:
    """For each metric that was measured, its improvement if it has one, else itself."""
    present = keys_of(rows)
    return [f"{metric}_i" if f"{metric}_i" in present else metric for metric in METRICS if metric in present]


def label(key: str) -> str:
    """A column's name for people: "vocals.si_sdr_i" is "vocals SI-SDRi"."""
    source, _, score = key.rpartition(".")
    prefix, metric, improvement = re.fullmatch(r"((?:input_)?(?:museval_)?)(.*?)(_i)?", score).groups()  # type: ignore[union-attr]
    words = prefix.replace("_", " ") + metric.upper().replace("_", "-") + ("i" if improvement else "")
    return f"{source} {words}".strip()


def write_scores(path: Path, rows: Sequence[Row]) -> None:
    """Writes the rows so that no text in them is a formula. A missing score is an empty cell."""
    keys = keys_of(rows)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, keys))
    writer.writerows([_cell(row.get(key, "")) for key in keys] for row in rows)
    files.write_text(path, text.getvalue())


def read_scores(path: Path) -> list[Row]:
    """Reads what `write_scores` wrote."""
    try:
        rows = [
            {
                key.removeprefix("'"): cell if key in _TEXT_COLUMNS else _number(cell)
                for key, cell in row.items()
                if cell
            }
            for row in csv.DictReader(io.StringIO(files.read_text(path)))
        ]
    except (ValueError, AttributeError, csv.Error):
        rows = []
    if not rows or not all("name" in row for row in rows):
        raise DataError(f"{path}: is not a table of scores as `kerasep evaluate` writes it. Evaluate again.")
    return rows


def _cell(value: object) -> object:
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", value)
    return round(value, 6) if isinstance(value, float) else value


def _number(cell: str) -> float:
    if not math.isfinite(number := float(cell)):
        raise ValueError(cell)
    return number
