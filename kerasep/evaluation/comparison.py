"""Finished evaluations in one table, each tested against a baseline."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kerasep.errors import DataError
from kerasep.evaluation import plots
from kerasep.evaluation.page import Cell, Page, Section, Table
from kerasep.evaluation.report import INTERVALS, side_by_side_plots
from kerasep.evaluation.score_table import Row, label, leading_keys, read_scores, source_key
from kerasep.evaluation.statistics import column, keys_of, mean, wilcoxon
from kerasep.host import files
from kerasep.metadata import check_format_version

SIGNIFICANCE = 0.01
_MEDIAN_KEYS = ("museval_sdr", "museval_sir", "museval_sar", "input_museval_sdr")
_SHARED_SETTINGS = ("task", "mode", "sample_rate", "noise", "rooms")


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """An output folder of `kerasep evaluate`."""

    name: str
    settings: dict[str, Any]
    roles: list[str]
    rows: list[Row]
    museval_seconds: float | None = None

    @classmethod
    def read(cls, folder: Path, name: str) -> "Evaluation":
        path = folder / "summary.json"
        if not path.is_file():
            raise DataError(f"{folder}: holds no summary.json. Give an --output_dir of `kerasep evaluate`.")
        try:
            summary = dict(json.loads(files.read_text(path)))
            settings, roles = dict(summary.get("settings", {})), list(summary.get("sources", {}))
            segments = (found.get("segment_seconds") for found in dict(summary.get("analyses", {})).values())
            museval_seconds = next(filter(None, segments), None)
        except (ValueError, TypeError, AttributeError):
            raise DataError(f"{path}: is damaged. Evaluate again.") from None
        check_format_version(summary.get("format_version"), path)
        return cls(name, settings, roles, read_scores(folder / "scores.csv"), museval_seconds)


def short_names(folders: Sequence[Path]) -> list[str]:
    """The folders' paths without the start and the end that they all share."""
    paths = [list(folder.resolve().parts) for folder in folders]
    for end in (0, -1):
        while min(map(len, paths)) > 1 and len({path[end] for path in paths}) == 1:
            for path in paths:
                del path[end]
    return ["/".join(path) for path in paths]


def paired(baseline: Evaluation, other: Evaluation, key: str) -> list[tuple[float, float]]:
    """Both scores of each mixture that both evaluations hold. A mixture is known by its set, name and length."""
    known: dict[object, list[Row]] = {}
    for row in baseline.rows:
        known.setdefault((row.get("data"), row["name"]), []).append(row)
    pairs = []
    for row in other.rows:
        twins = known.get((row.get("data"), row["name"]))
        twin = twins.pop(0) if twins else {}
        if key in row and key in twin and abs(row.get("seconds", 0) - twin.get("seconds", 0)) < 0.01:
            pairs.append((twin[key], row[key]))
    return pairs


def comparison_page(baseline: Evaluation, others: Sequence[Evaluation]) -> Page:
    evaluations = [baseline, *others]
    if len({evaluation.museval_seconds for evaluation in evaluations} - {None}) > 1:
        lengths = ", ".join(f"{one.name} {one.museval_seconds} s" for one in evaluations if one.museval_seconds)
        raise DataError(f"museval's segments differ: {lengths}. Evaluate them with the same --analyses.")
    measured = keys_of(row for other in others for row in other.rows)
    keys = [key for key in _keys(baseline) if key in measured]
    if not keys:
        raise DataError(f"{baseline.name}: has no score in common with the other evaluations.")
    lines = [
        [label(key) if evaluation is baseline else "", *_cells(baseline, evaluation, key)]
        for key in keys
        for evaluation in evaluations
    ]
    text = (
        f"{INTERVALS} museval's scores are medians over songs. The difference from {baseline.name} and the p-value of "
        f"the two-sided Wilcoxon signed-rank test are over the mixtures that both hold; * marks p < {SIGNIFICANCE}."
    )
    table = Table(["Score", "Evaluation", "Value", "Difference", "p", "Pairs"], lines)
    drawn = side_by_side_plots({evaluation.name: evaluation.rows for evaluation in evaluations}, keys[0])
    if points := {other.name: pairs for other in others if (pairs := paired(baseline, other, keys[0]))}:
        caption = f"Each mixture, against {baseline.name}. Above the line is better."
        axis = f"{label(keys[0])} (dB)"
        drawn.append(plots.scatter(caption, f"Baseline's {axis}", axis, points, diagonal=True))
    sections = [Section("Scores", text, [table]), Section("Distribution", plots=drawn)]
    if mismatches := [[other.name, mismatch] for other in others for mismatch in _mismatches(baseline, other, keys[0])]:
        sections.insert(
            1, Section("Not like for like", tables=[Table(["Evaluation", "Against the baseline"], mismatches)])
        )
    return Page("Comparison", f"the baseline is {baseline.name}", sections)


def _keys(evaluation: Evaluation) -> list[str]:
    leading = leading_keys(evaluation.rows)
    by_role = [source_key(role, key) for role in evaluation.roles for key in leading]
    return [*leading, *by_role, *(key for key in keys_of(evaluation.rows) if key.endswith(_MEDIAN_KEYS))]


def _cells(baseline: Evaluation, evaluation: Evaluation, key: str) -> list[Cell]:
    def center(values: Sequence[float]) -> Cell:
        return float(np.median(values)) if values and key.endswith(_MEDIAN_KEYS) else mean(values)

    value = center(column(evaluation.rows, key))
    if evaluation is baseline:
        return [evaluation.name, value, "baseline", "", ""]
    differences = [score - reference for reference, score in paired(baseline, evaluation, key)]
    if not differences:
        return [evaluation.name, value, None, None, 0]
    p_value = wilcoxon(differences)
    marked = f"{p_value:.2g}" + (" *" if p_value < SIGNIFICANCE else "")
    return [evaluation.name, value, center(differences), marked, len(differences)]


def _mismatches(baseline: Evaluation, other: Evaluation, key: str) -> list[str]:
    mismatches = [
        f"{name} is {other.settings.get(name)}, not {baseline.settings.get(name)}"
        for name in _SHARED_SETTINGS
        if other.settings.get(name) != baseline.settings.get(name)
    ]
    if other.roles and baseline.roles and set(other.roles) != set(baseline.roles):
        mismatches.append(f"the overall means are of {', '.join(other.roles)}, not {', '.join(baseline.roles)}")
    shared, most = len(paired(baseline, other, key)), max(len(column(one.rows, key)) for one in (baseline, other))
    return [*mismatches, f"{shared} of {most} mixtures are shared"] if shared < most else mismatches
