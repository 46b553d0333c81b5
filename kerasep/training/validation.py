"""Scores the model as users will run it: in float32, with no labels."""

import dataclasses

import numpy as np
import tensorflow as tf

from kerasep.config import Training
from kerasep.data import MixtureSet
from kerasep.data.mixture_set import spread
from kerasep.errors import DataError
from kerasep.losses import SISDRImprovement
from kerasep.models import SeparationModel
from kerasep.training.devices import Devices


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
        self._indices = range(devices.worker, len(self._examples), devices.num_workers)
        self._longest = round(settings.valid_seconds * model.sample_rate)
        self._metric = SISDRImprovement(ordered=model.metadata.ordered)
        shape = model.signal_shape()

        def scored(mixture: tf.Tensor, sources: tf.Tensor) -> tf.Tensor:
            estimates = model(mixture, training=False)
            self._metric.update_state(sources, estimates, mixture=mixture)
            return estimates[0]

        specs = [tf.TensorSpec((1, *shape)), tf.TensorSpec((1, model.num_sources, *shape))]
        self._scored = tf.function(scored, input_signature=specs, autograph=False)

    def __call__(self) -> Validation:
        self._metric.reset_state()
        mixture = estimates = None
        for index in self._indices:
            samples = self._examples.samples(index)
            length = min(samples, self._longest)
            example = self._examples.window(index, (samples - length) // 2, length)
            mixture, estimates = example.mixture, self._scored(example.mixture[None], example.sources[None]).numpy()
        total, count = self._devices.sum_over_workers([float(self._metric.total), float(self._metric.count)])
        return Validation(float(total / max(count, 1)), mixture, estimates)
