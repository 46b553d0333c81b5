"""Talkers who sound alike against those who do not, told apart by their pitch."""

import numpy as np

from kerasep.audio.pitch import SIMILAR_SEMITONES, median_pitch
from kerasep.evaluation import plots
from kerasep.evaluation.analyses.analysis import Analysis
from kerasep.evaluation.metrics import Scores
from kerasep.evaluation.page import Section, Table
from kerasep.evaluation.score_table import Row
from kerasep.evaluation.statistics import column, mean, summarize
from kerasep.evaluation.task import Task
from kerasep.evaluation.trial import Trial


class Pitch(Analysis):
    name = "pitch"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.rows: list[Scores] = []
        self.unpitched = 0

    def observe(self, index: int, trial: Trial, row: Row) -> Scores:
        found = [median_pitch(reference, trial.example.sample_rate) for reference in trial.references]
        pitches = [pitch for pitch in found if pitch]
        if len(pitches) < max(len(found), 2) or "si_sdr_i" not in row:
            self.unpitched += 1
            return {}
        gap = {"pitch_gap_semitones": float(np.diff(np.sort(12 * np.log2(pitches))).min())}
        self.rows.append({"si_sdr_i": row["si_sdr_i"], **gap})
        return gap

    def finish(self) -> Section:
        groups = {
            "similar": [row for row in self.rows if row["pitch_gap_semitones"] < SIMILAR_SEMITONES],
            "different": [row for row in self.rows if row["pitch_gap_semitones"] >= SIMILAR_SEMITONES],
        }
        points = {
            name: [(row["pitch_gap_semitones"], row["si_sdr_i"]) for row in rows] for name, rows in groups.items()
        }
        lines = [[name.capitalize(), len(rows), mean(column(rows, "si_sdr_i"))] for name, rows in groups.items()]
        summary = {
            name: {"count": len(rows), **summarize(rows, {"si_sdr_i": "si_sdr_i"})} for name, rows in groups.items()
        }
        return Section(
            "Similar and different voices",
            f"Voices are similar with median pitches under {SIMILAR_SEMITONES} semitones apart; of more than "
            f"two, the closest pair counts. Mixtures left out for an unpitched source: {self.unpitched}.",
            [Table(["Voices", "Mixtures", "SI-SDRi"], lines)],
            [plots.scatter("Score against the gap in pitch.", "Gap (semitones)", "SI-SDRi (dB)", points)],
            summary={**summary, "unpitched": self.unpitched},
        )
