"""Separation quality as a Keras metric."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf

from kerasep.losses import matching
from kerasep.losses.pit import as_sources
from kerasep.losses.signal import SISDR

_ALREADY_SEPARATE_DB = 70.0
_MIXTURE: contextvars.ContextVar[tf.Tensor | None] = contextvars.ContextVar("mixture", default=None)


@contextlib.contextmanager
def against(mixture: tf.Tensor | None) -> Iterator[None]:
    """Shows the batch's mixture to the metrics that are updated in here. Keras passes them only the outputs."""
    token = _MIXTURE.set(mixture)
    try:
        yield
    finally:
        _MIXTURE.reset(token)


def in_best_order(references: tf.Tensor, estimates: tf.Tensor) -> tf.Tensor:
    """The references in the order in which the estimates have the best SI-SDR."""
    references, estimates = as_sources(references, estimates)
    order = matching.match(SISDR().pairwise(references, tf.stop_gradient(estimates)))
    return tf.ensure_shape(tf.gather(references, order, batch_dims=1), references.shape)


@keras.saving.register_keras_serializable(package="kerasep")
class SISDRImprovement(keras.metrics.Mean):
    """The mean gain in SI-SDR over the mixture, in dB, under the best permutation.

    A reference that is silent, or is the whole mixture, has no improvement to measure and is left out.

    Args:
        ordered: Keep the given order, for sources that have names.
    """

    def __init__(self, ordered: bool = False, name: str = "si_sdr_i", dtype: str = "float32") -> None:
        super().__init__(name=name, dtype=dtype)
        self.ordered = ordered
        self._direction = "up"  # Read by Keras's callbacks in their "auto" mode.

    def update_state(
        self,
        y_true: tf.Tensor,
        y_pred: tf.Tensor,
        sample_weight: tf.Tensor | None = None,
        mixture: tf.Tensor | None = None,
    ) -> None:
        """Adds a batch. Without `mixture`, it takes a kerasep model's input, or else the sum of the references."""
        references, estimates = as_sources(y_true, y_pred)
        error = SISDR()
        if not self.ordered:
            references = in_best_order(references, estimates)
        mixture = _MIXTURE.get() if mixture is None else mixture
        if mixture is None:
            mixture = tf.reduce_sum(references, axis=1)
        before = error.paired(references, tf.expand_dims(mixture, 1))
        audible = tf.reduce_any(references != references[:, :, :1], axis=tuple(range(2, references.shape.rank)))
        weights = tf.cast(audible & (before > -_ALREADY_SEPARATE_DB), tf.float32)
        if sample_weight is not None:
            weights *= tf.reshape(tf.cast(sample_weight, tf.float32), (-1, 1))
        super().update_state(before - error.paired(references, estimates), weights)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "ordered": self.ordered}
