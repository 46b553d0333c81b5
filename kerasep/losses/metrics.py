"""Separation quality as a Keras metric."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import keras
from keras import ops

from kerasep.layers.tensors import Tensor, check_shape, rows_at, with_shape
from kerasep.losses import matching
from kerasep.losses.pit import as_sources
from kerasep.losses.signal import SISDR

_ALREADY_SEPARATE_DB = 70.0
_MIXTURE: contextvars.ContextVar[Tensor | None] = contextvars.ContextVar("mixture", default=None)


@contextlib.contextmanager
def against(mixture: Tensor | None) -> Iterator[None]:
    """Shows the batch's mixture to the metrics that are updated in here. Keras passes them only the outputs."""
    token = _MIXTURE.set(mixture)
    try:
        yield
    finally:
        _MIXTURE.reset(token)


def in_best_order(references: Tensor, estimates: Tensor) -> Tensor:
    """The references in the order in which the estimates have the best SI-SDR."""
    references, estimates = as_sources(references, estimates)
    order = matching.match(SISDR().pairwise(references, ops.stop_gradient(estimates)))
    return with_shape(rows_at(references, order), tuple(references.shape))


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
        y_true: Tensor,
        y_pred: Tensor,
        sample_weight: Tensor | None = None,
        mixture: Tensor | None = None,
    ) -> None:
        """Adds a batch. Without `mixture`, it takes a kerasep model's input, or else the sum of the references."""
        references, estimates = as_sources(y_true, y_pred)
        error = SISDR()
        if not self.ordered:
            references = in_best_order(references, estimates)
        mixture = _MIXTURE.get() if mixture is None else mixture
        if mixture is None:
            mixture = ops.sum(references, axis=1)
        mixture = ops.cast(mixture, "float32")
        check_shape("The mixture", mixture, (references.shape[0], *references.shape[2:]))
        before = error.paired(references, ops.expand_dims(mixture, 1))
        audible = ops.any(ops.not_equal(references, references[:, :, :1]), axis=tuple(range(2, len(references.shape))))
        weights = ops.cast(audible & (before > -_ALREADY_SEPARATE_DB), "float32")
        if sample_weight is not None:
            weights = weights * ops.reshape(ops.cast(sample_weight, "float32"), (-1, 1))
        super().update_state(before - error.paired(references, estimates), weights)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "ordered": self.ordered}
