"""Scores by the number of sources, for models whose spare outputs are to be silent (Wisdom et al., FUSS, 2021)."""

import collections

import numpy as np
from scipy.optimize import linear_sum_assignment

from kerasep.evaluation import plots
from kerasep.evaluation.analyses.analysis import Analysis
from kerasep.evaluation.decibels import centered, energy, ratio_db
from kerasep.evaluation.metrics import Scores, si_sdr
from kerasep.evaluation.page import Section, Table, percent
from kerasep.evaluation.score_table import Row
from kerasep.evaluation.statistics import average, column, mean, summarize
from kerasep.evaluation.task import Task
from kerasep.evaluation.trial import Trial

_SILENT_DB = 20
_SCORES = {"all": "All sources", "found": "Those found", "remixed": "With spare outputs added"}
_SHARES = {"too_few": "Too few outputs", "right": "Right", "too_many": "Too many"}


class Counts(Analysis):
    """Mixes the first one, two and more references of each mixture anew."""

    name = "counts"
    runs_system = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.rows: dict[int, list[Scores]] = collections.defaultdict(list)

    def observe(self, index: int, trial: Trial, row: Row) -> Scores:
        for count in range(1, len(trial.sources) + 1):
            outputs = self.task.system.trial(trial.example_of(trial.sources[:count])).outputs
            self.rows[count].append(scores_of(trial.references[:count], outputs))
        return {f"{count}_sources": self.rows[count][-1]["all"] for count in range(1, len(trial.sources) + 1)}

    def finish(self) -> Section:
        groups = {str(count): rows for count, rows in self.rows.items()}
        groups["2 or more"] = [row for count, rows in self.rows.items() if count > 1 for row in rows]
        groups = {name: rows for name, rows in groups.items() if rows}
        lines = [
            [name, *(mean(column(rows, key)) for key in _SCORES), *(percent(average(rows)[key]) for key in _SHARES)]
            for name, rows in groups.items()
        ]
        means = {name: mean(column(rows, "all")) for name, rows in groups.items() if name != "1"}
        return Section(
            "By the number of sources",
            "One source is scored by its SI-SDR, and several by their SI-SDRi. An output counts as silent, and its "
            f"source as not found, from {_SILENT_DB} dB under the quietest source.",
            [Table(["Sources", *_SCORES.values(), *_SHARES.values()], lines)],
            [plots.bars("All sources, by their number.", "SI-SDRi (dB)", means)],
            summary={name: summarize(rows, {key: key for key in _SCORES | _SHARES}) for name, rows in groups.items()},
        )


def scores_of(references: np.ndarray, outputs: np.ndarray) -> Scores:
    before = si_sdr(references, references.sum(axis=0)[None]) if len(references) > 1 else 0.0
    gains = si_sdr(references, outputs) - before
    _, matches = linear_sum_assignment(gains, maximize=True)
    matched = gains[np.arange(len(references)), matches]
    sounding = ratio_db(energy(outputs), energy(references).min()) > -_SILENT_DB
    # A spare output joins the source that it has most in common with.
    homes = np.argmax(centered(references) @ centered(outputs).T, axis=0)
    homes[matches] = np.arange(len(references))
    remixes = np.stack([outputs[homes == place].sum(axis=0) for place in range(len(references))])
    surplus = int(sounding.sum()) - len(references)
    return {
        "all": float(matched.mean()),
        **({"found": float(matched[sounding[matches]].mean())} if sounding[matches].any() else {}),
        "remixed": float(np.diag(si_sdr(references, remixes) - before).mean()),
        **dict(zip(_SHARES, map(float, (surplus < 0, surplus == 0, surplus > 0)), strict=True)),
    }
