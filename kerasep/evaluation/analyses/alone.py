"""One source with nothing to separate it from: it should stay whole, on one output."""

import numpy as np

from kerasep.evaluation import plots
from kerasep.evaluation.analyses.analysis import Analysis
from kerasep.evaluation.decibels import energy, ratio_db
from kerasep.evaluation.metrics import Scores
from kerasep.evaluation.page import Section, Table, percent
from kerasep.evaluation.score_table import Row
from kerasep.evaluation.statistics import average, column, mean, summarize
from kerasep.evaluation.task import Task
from kerasep.evaluation.trial import Trial

_QUIET_DB = 15
_LABELS = {"si_sdr": "SI-SDR of its output (dB)", "others_quieter_db": "Other outputs are quieter by (dB)"}


class Alone(Analysis):
    """Feeds one reference of each mixture by itself, taking the places in turn."""

    name = "alone"
    runs_system = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.rows: list[Scores] = []

    def observe(self, index: int, trial: Trial, row: Row) -> Scores:
        source = trial.sources[index % len(trial.sources)]
        alone = self.task.system.trial(trial.example_of(np.array([source])))
        energies, (match,) = energy(alone.outputs), alone.matches
        quieter = ratio_db(energies[match], np.delete(energies, match).max(initial=0))
        self.rows.append({"si_sdr": alone.scores()[source]["si_sdr"], "others_quieter_db": float(quieter)})
        return {f"alone_{key}": value for key, value in self.rows[-1].items()}

    def finish(self) -> Section:
        quiet = average({"share": row["others_quieter_db"] >= _QUIET_DB} for row in self.rows)["share"]
        lines = [[name, mean(column(self.rows, key))] for key, name in _LABELS.items()]
        caption = "How far the loudest other output lies under the source's. The dashed line is the mean."
        return Section(
            "One source alone",
            "One reference of each mixture is the whole input.",
            [Table(["Measure", "Value"], [*lines, [f"Inputs where that is {_QUIET_DB} dB or more", percent(quiet)]])],
            [plots.histogram(caption, "Quieter by (dB)", {"": column(self.rows, "others_quieter_db")})],
            summary={**summarize(self.rows, {key: key for key in _LABELS}), f"share_{_QUIET_DB}_db_quieter": quiet},
        )
