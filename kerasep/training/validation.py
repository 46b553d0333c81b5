"""Scores the model as users will run it: in float32, with no labels."""

import dataclasses
import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from kerasep.config import Training
from kerasep.data import Example, MixtureSet
from kerasep.data.mixture_set import spread
from kerasep.errors import DataError
from kerasep.evaluation.decibels import audible
from kerasep.evaluation.metrics import si_sdr
from kerasep.models import SeparationModel
from kerasep.training.devices import Devices

_ALREADY_SEPARATE_DB = 70.0


@dataclasses.dataclass(frozen=True)
class Validation:
    """The mean SI-SDR improvement, and one separation to listen to."""

    score: float
    mixture: np.ndarray | None
    estimates: np.ndarray | None


class Validator:
    """Workers share out the examples, so each is counted once."""

    def __init__(self, model: SeparationModel, examples: MixtureSet, settings: Training, devices: Devices) -> None:
        if examples.num_sources != model.num_sources:
            raise DataError(
                f"the validation data has {examples.num_sources} sources and the model {model.num_sources}."
            )
        self._examples = spread(examples, settings.valid_examples)
        self._devices = devices
        self._ordered = model.metadata.ordered
        indices = range(devices.worker, len(self._examples), devices.num_workers)
        self._lengths = {index: self._examples.samples(index) for index in indices}
        self._longest = min(round(settings.valid_seconds * model.sample_rate), max(self._lengths.values(), default=1))
        self._separate = devices.separator(model, self._longest)

    def __call__(self) -> Validation:
        mixture = estimates = None
        gains: list[float] = []
        for index, samples in self._lengths.items():
            length = min(samples, self._longest)
            example = self._examples.window(index, (samples - length) // 2, length)
            mixture, estimates = example.mixture, self._separate(example.mixture)
            gains += improvements(example, estimates, self._ordered)
        total, count = self._devices.sum_over_workers([sum(gains), len(gains)])
        if not count:
            raise DataError("no validation example holds a mixture: each has one source at most that is not silent.")
        return Validation(float(total / count), mixture, estimates)


def improvements(example: Example, estimates: np.ndarray, ordered: bool) -> list[float]:
    """In dB, for each source that is neither silent nor the whole mixture."""
    if not np.isfinite(estimates).all():
        return [math.nan]
    sounding = audible(example.sources)
    if not len(sounding):
        return []
    scores = si_sdr(example.sources[sounding], np.concatenate([estimates, example.mixture[None]]))
    chosen = sounding if ordered else linear_sum_assignment(scores[:, :-1], maximize=True)[1]
    return [row[place] - row[-1] for row, place in zip(scores, chosen, strict=True) if row[-1] < _ALREADY_SEPARATE_DB]
