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

_FAINT = 1e-10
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
    segment_seconds = 1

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
        if _refused(references).any() or _refused(mixtures).any():
            self.unscored.append(example.name)
            return {}
        # Leaving out the songs on which a system gave nothing would flatter it.
        estimates[_refused(estimates)] += np.random.default_rng(0).normal(0, _FAINT, estimates.shape[1:])
        segment = self.segment_seconds * example.sample_rate
        frames = dict(
            zip(_METRICS, self.museval.evaluate(references, estimates, win=segment, hop=segment), strict=True)
        )
        before = self.museval.evaluate(references, mixtures, win=segment, hop=segment)[0]

        store = self.museval.TrackStore(example.name, win=self.segment_seconds, hop=self.segment_seconds)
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
        seconds = self.segment_seconds
        return Section(
            "BSSEval v4",
            f"Medians over songs of each song's median over {seconds} s segments, in dB. museval leaves out "
            f"segments in which a source is silent. Songs left out since their channels cancel: {len(self.unscored)}.",
            [Table(header, [[name, *(found.get(key) for key in _COLUMNS)] for name, found in medians.items()])],
            [plots.scatter("Each song's median.", "Mixture's SDR (dB)", "SDR (dB)", points, diagonal=True)],
            summary={"segment_seconds": seconds, "sources": medians, "unscored": self.unscored},
            files={f"museval/{name}.json": text for name, (_, text) in zip(names, self.documents, strict=True)},
        )


class MusevalOfFourSeconds(Museval):
    """On the segments of the multi-band paper, in place of museval's own."""

    name = "museval_4s"
    segment_seconds = 4


def _refused(signals: np.ndarray) -> np.ndarray:
    """museval refuses a signal whose channels sum to zero throughout."""
    return ~signals.sum(axis=2).any(axis=1)
