"""Scores a task, mixture by mixture, and writes the output folder."""

import dataclasses
import json
import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from kerasep.data.readers.pairs import NOISE
from kerasep.errors import DataError
from kerasep.evaluation import report
from kerasep.evaluation.analyses import Analysis, analysis_classes
from kerasep.evaluation.decibels import audible
from kerasep.evaluation.naming import file_names
from kerasep.evaluation.page import Page
from kerasep.evaluation.score_table import SCORE_KEYS, Row, source_key, write_scores
from kerasep.evaluation.statistics import average, summarize
from kerasep.evaluation.task import Task
from kerasep.evaluation.trial import Trial
from kerasep.host import files
from kerasep.metadata import FORMAT_VERSION

logger = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Results:
    """What an output folder holds."""

    summary: dict[str, Any]
    rows: list[Row]
    page: Page
    more_files: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def write(self, folder: Path) -> None:
        """`summary.json` comes last, so a folder that has one is complete."""
        files.remove(folder / "summary.json")
        write_scores(folder / "scores.csv", self.rows)
        self.page.write(folder / "report.html")
        for name, text in self.more_files.items():
            files.write_text(folder / name, text)
        files.write_text(
            folder / "summary.json", json.dumps(self.summary, indent=2, allow_nan=False, default=_plain) + "\n"
        )


def score(task: Task, chosen: Sequence[str | type[Analysis]] = ()) -> Results:
    """Holds one mixture in memory at a time."""
    analyses = {kind.name: kind(task) for kind in analysis_classes(chosen)}
    rows: dict[int, Row] = {}
    silent_references = 0
    for index in tqdm(range(len(task.mixtures)), desc="Scoring", unit="mixture", leave=False, disable=None):
        trial = task.system.trial(task.mixtures[index])
        silent_references += _silent(trial)
        if len(trial.sources):
            rows[index] = row = _row(trial, task)
            for analysis in analyses.values():
                found = analysis.observe(index, trial, row) or {}
                row |= {key: _plain(value) for key, value in found.items() if math.isfinite(value)}
    if not rows:
        raise DataError(f"{task.data_name}: every reference is silent, so there is nothing to score.")

    findings = {}
    for name, analysis in analyses.items():
        logger.info("Finishing the analysis %r.", name)
        findings[name] = analysis.finish()
    table = list(rows.values())
    summary = {
        "model": task.system.name,
        "data": task.data_name,
        **_means(table, task.scored_roles),
        "num_sources": task.mixtures.num_sources,
        "silent_references": silent_references,
        "silent_mixtures": len(task.mixtures) - len(rows),
        "skipped": task.mixtures.skipped,
        "analyses": {name: section.summary for name, section in findings.items()},
        "settings": {**task.settings, **task.system.settings},
    }
    page = report.evaluation_page(task, rows, summary, list(findings.values()))
    more_files = {name: text for section in findings.values() for name, text in section.files.items()}
    return Results(summary, table, page, more_files)


def evaluate(tasks: Sequence[Task], analyses: Sequence[str | type[Analysis]], output_dir: Path) -> Results:
    """Scores one system. With several tasks each gets a subfolder, and `output_dir` sets them side by side."""
    for task in tasks:  # An analysis refuses a task when it is made: hear that before any long run.
        for kind in analysis_classes(analyses):
            kind(task)
    output_dir.mkdir(parents=True, exist_ok=True)
    if len(tasks) == 1:
        results = score(tasks[0], analyses)
    else:
        parts = {}
        for name, task in zip(file_names([Path(task.data_name).stem for task in tasks]), tasks, strict=True):
            parts[name] = score(task, analyses)
            parts[name].write(output_dir / "sets" / name)
        rows = [{"data": name, **row} for name, part in parts.items() for row in part.rows]
        summary = {
            "model": tasks[0].system.name,
            **_means(rows, ()),
            "sets": {name: part.summary for name, part in parts.items()},
        }
        results = Results(summary, rows, report.sets_page(summary["model"], {n: p.rows for n, p in parts.items()}))
    results.write(output_dir)
    return results


def _row(trial: Trial, task: Task) -> Row:
    noise = task.roles.index(NOISE) if NOISE in task.roles else None
    example, scores = trial.example, trial.scores(task.metrics, noise=noise)
    row: Row = {"name": example.name, "seconds": len(example.mixture) / example.sample_rate}
    if example.speakers:
        row["speakers"] = " ".join(example.speakers)
    row["silent_references"] = _silent(trial)
    row |= average(scores.values())
    names = task.source_names
    return row | {source_key(names[at], key): value for at in scores for key, value in scores[at].items()}


def _silent(trial: Trial) -> int:
    return len(trial.example.sources) - len(audible(trial.example.sources))


def _plain(value: Any) -> Any:
    """An analysis may give NumPy's numbers, which neither JSON nor the table takes."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _means(rows: Sequence[Row], roles: Sequence[str]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "count": len(rows),
        **summarize(rows, {key: key for key in SCORE_KEYS}),
        "sources": {role: summarize(rows, {key: source_key(role, key) for key in SCORE_KEYS}) for role in roles},
        "unmixed": sum("si_sdr_i" not in row for row in rows),
    }
