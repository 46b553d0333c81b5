"""BSSEval v4 through museval, as MUSDB18 is scored: medians over a song's segments, then over songs."""

import numpy as np

from kerasep.evaluation import plots
from kerasep.evaluation.analyses.analysis import Analysis
from kerasep.evaluation.extras import import_extra
from kerasep.evaluation.metrics import Scores
from kerasep.evaluation.naming import file_names
from kerasep.evaluation.page import Section, Table
from kerasep.evaluation.score_table import Row, source_key
from kerasep.evaluation.statistics import column, column_pairs
from kerasep.evaluation.task import Task
from kerasep.evaluation.trial import Trial

SEGMENT_SECONDS = 4
_METRICS = ("SDR", "ISR", "SIR", "SAR")
_COLUMNS = {
    "sdr": "museval_sdr",
    "sir": "museval_sir",
    "sar": "museval_sar",
    "isr": "museval_isr",
    "input_sdr": "input_museval_sdr",
    "sdr_i": "museval_sdr_i",
}


class Museval(Analysis):
    name = "museval"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.museval = import_extra("museval", "music")
        self.rows: list[Scores] = []
        self.documents: list[tuple[str, str]] = []
        self.unscored: list[str] = []

    def observe(self, index: int, trial: Trial, row: Row) -> Scores:
        example = trial.example
        references, estimates = (np.atleast_3d(s).astype(np.float64) for s in (trial.references, trial.estimates))
        mixtures = np.broadcast_to(np.atleast_3d(example.mixture[None]).astype(np.float64), references.shape)
        # museval refuses a signal whose channels sum to zero throughout.
        if not all(signals.sum(axis=2).any(axis=1).all() for signals in (references, estimates, mixtures)):
            self.unscored.append(example.name)
            return {}
        segment = SEGMENT_SECONDS * example.sample_rate
        frames = dict(
            zip(_METRICS, self.museval.evaluate(references, estimates, win=segment, hop=segment), strict=True)
        )
        before = self.museval.evaluate(references, mixtures, win=segment, hop=segment)[0]

        store = self.museval.TrackStore(example.name, win=SEGMENT_SECONDS, hop=SEGMENT_SECONDS)
        found: Scores = {}
        for place, source in enumerate(trial.sources):
            name = self.task.source_names[source]
            store.add_target(name, {metric: values[place].tolist() for metric, values in frames.items()})
            segments = {metric.lower(): values[place] for metric, values in frames.items()}
            segments["input_sdr"] = before[place]
            medians = {key: float(np.median(v[np.isfinite(v)])) for key, v in segments.items() if np.isfinite(v).any()}
            if {"sdr", "input_sdr"} <= medians.keys():
                medians["sdr_i"] = medians["sdr"] - medians["input_sdr"]
            found |= {source_key(name, _COLUMNS[key]): value for key, value in medians.items()}
        self.documents.append((example.name, store.json))
        self.rows.append(found)
        return found

    def finish(self) -> Section:
        songs = {
            name: {key: column(self.rows, source_key(name, stored)) for key, stored in _COLUMNS.items()}
            for name in self.task.source_names
        }
        medians = {name: {key: float(np.median(v)) for key, v in found.items() if v} for name, found in songs.items()}
        header = ["Source", "SDR", "SIR", "SAR", "ISR", "Mixture's SDR", "SDRi"]
        points = {
            name: column_pairs(self.rows, source_key(name, "input_museval_sdr"), source_key(name, "museval_sdr"))
            for name in songs
        }
        names = file_names(name for name, _ in self.documents)
        return Section(
            "BSSEval v4",
            f"Medians over songs of each song's median over {SEGMENT_SECONDS} s segments, in dB. museval leaves out "
            f"segments in which a source is silent. Songs left out for a silent output: {len(self.unscored)}.",
            [Table(header, [[name, *(found.get(key) for key in _COLUMNS)] for name, found in medians.items()])],
            [plots.scatter("Each song's median.", "Mixture's SDR (dB)", "SDR (dB)", points, diagonal=True)],
            summary={"segment_seconds": SEGMENT_SECONDS, "sources": medians, "unscored": self.unscored},
            files={f"museval/{name}.json": text for name, (_, text) in zip(names, self.documents, strict=True)},
        )
