"""Long inputs made by joining mixtures of the same talkers, for the stress tests."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
from tqdm import tqdm

from kerasep.data import Example
from kerasep.evaluation.analyses.analysis import Analysis
from kerasep.evaluation.metrics import Scores
from kerasep.evaluation.score_table import Row
from kerasep.evaluation.statistics import Mean, average, mean
from kerasep.evaluation.task import Task
from kerasep.evaluation.trial import Trial

MAX_SEQUENCES = 20

Curve = dict[float, Mean | None]


class SequenceAnalysis(Analysis):
    """Groups the mixtures by their talkers. Without labels, each mixture is a group, and is repeated."""

    runs_system = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._groups: dict[Hashable, list[int]] = defaultdict(list)

    def observe(self, index: int, trial: Trial, row: Row) -> Scores:
        example = self._in_speaker_order(trial.example)
        self._groups[example.speakers or index, example.sample_rate, example.mixture.shape[1:]].append(index)
        return {}

    @property
    def groups(self) -> list[list[int]]:
        """The largest groups, since they repeat the least."""
        return sorted(self._groups.values(), key=len, reverse=True)[:MAX_SEQUENCES]

    def sequences(self) -> Iterator[Iterator[Example]]:
        """For each group its mixtures, round and round, with each talker in one place."""
        for group in tqdm(self.groups, desc=self.name, unit="sequence", leave=False, disable=None):
            yield (self._in_speaker_order(self.task.mixtures[index]) for index in itertools.cycle(group))

    def provenance(self) -> dict[str, float]:
        return {"sequences": len(self.groups), "mixtures_per_sequence": float(np.mean([*map(len, self.groups)]))}

    def describe(self) -> str:
        return (
            "There are {sequences} sequences, each drawing on an average of {mixtures_per_sequence:.1f} mixtures of "
            "the same talkers, repeated as needed. Bands are 95 % confidence intervals."
        ).format(**self.provenance())

    def _in_speaker_order(self, example: Example) -> Example:
        if self.task.roles or not example.speakers:
            return example
        order = np.argsort(example.speakers, kind="stable")
        return dataclasses.replace(example, sources=example.sources[order], speakers=tuple(sorted(example.speakers)))


def join(pieces: Sequence[Example]) -> Example:
    mixture = np.concatenate([piece.mixture for piece in pieces])
    return dataclasses.replace(pieces[0], mixture=mixture, sources=np.hstack([piece.sources for piece in pieces]))


def fill(pieces: Iterator[Example], seconds: float) -> Example:
    """Joins pieces to exactly this length."""
    taken = [next(pieces)]
    samples = round(seconds * taken[0].sample_rate)
    missing = samples - len(taken[0].mixture)
    while missing > 0:
        taken.append(next(pieces))
        missing -= len(taken[-1].mixture)
    whole = join(taken)
    return dataclasses.replace(whole, mixture=whole.mixture[:samples], sources=whole.sources[:, :samples])


def window_scores(trial: Trial, starts: Sequence[float], seconds: float) -> dict[float, float]:
    """The SI-SDRi of each window that has one, by its start, under the trial's one assignment."""
    rate = trial.example.sample_rate
    spans = {start: slice(round(start * rate), round((start + seconds) * rate)) for start in starts}
    scores = {start: average(trial.scores(span=span).values()) for start, span in spans.items()}
    return {start: found["si_sdr_i"] for start, found in scores.items() if "si_sdr_i" in found}


def curve(sequences: Sequence[dict[float, float]], starts: Sequence[float]) -> Curve:
    """The mean over sequences at each start."""
    return {start: mean([scores[start] for scores in sequences if start in scores]) for start in starts}


def values_of(means: Curve) -> list[float | None]:
    return [found.value if found else None for found in means.values()]
