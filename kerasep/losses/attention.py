"""AttentionPIT: a learned, soft assignment."""

import dataclasses
import math
from typing import ClassVar

import keras
import numpy as np
from keras import ops

from kerasep.errors import SettingError, check_choice
from kerasep.layers.tensors import Tensor, constant, product, reshape, shape_of
from kerasep.losses.assignments import Assignment, Progress
from kerasep.losses.signal import SignalLoss, flat, peak

_LAYERS = 4
_KERNEL_SIZE = 8


class AttentionEncoder(keras.layers.Layer):
    """Four strided convolutions that take the sources as channels, and the attention between two encoded sets.

    Call arguments:
        references, estimates: `(batch, sources, samples[, channels])`.

    Returns `(batch, estimates, references)`, in which each column sums to 1.
    """

    def __init__(self, num_sources: int) -> None:
        super().__init__(name="attention_encoder", dtype="float32")
        # Each channel starts as its own source, decimated. Random kernels would blend the sources, and the first
        # attention matrices would say nothing about which estimate resembles which reference.
        identity = np.zeros((_KERNEL_SIZE, num_sources, num_sources), np.float32)
        identity[_KERNEL_SIZE // 2 - 1] = np.eye(num_sources)
        self.kernels = [
            self.add_weight(
                shape=identity.shape, initializer=lambda *_, **__: constant(identity.copy()), name=f"kernel_{index}"
            )
            for index in range(_LAYERS)
        ]
        # Instance norm would cancel a bias on the other layers.
        self.bias = self.add_weight(shape=(num_sources,), initializer="zeros", name="bias")
        self.built = True

    def call(self, references: Tensor, estimates: Tensor) -> Tensor:
        keys, queries = self._encode(estimates), self._encode(references)
        frames = ops.cast(shape_of(keys)[1], "float32")
        return ops.softmax(product(keys, queries, transpose_a=True) * ops.rsqrt(frames), axis=1)

    def _encode(self, signals: Tensor) -> Tensor:
        signals = flat(signals)
        features = ops.transpose(signals / peak(signals, (1, 2)), (0, 2, 1))  # (batch, samples, sources)
        for kernel in self.kernels[:-1]:
            features = ops.conv(features, kernel, 2, "same", "channels_last")
            centred = features - ops.mean(features, 1, keepdims=True)
            features = ops.silu(centred * ops.rsqrt(ops.mean(ops.square(centred), 1, keepdims=True) + 1e-5))
        return ops.conv(features, self.kernels[-1], 2, "same", "channels_last") + self.bias


def _orthogonality(attention: Tensor) -> Tensor:
    gram = product(attention, attention, transpose_b=True)
    return ops.mean(ops.abs(gram - ops.eye(attention.shape[1])), axis=(1, 2))


def _sparsity(attention: Tensor) -> Tensor:
    # The ratio of norms ignores a row's scale, and the row of an estimate that nothing attends to can underflow.
    rows = attention / peak(attention, 2)
    ratio = ops.sum(rows, axis=2) * ops.rsqrt(ops.sum(ops.square(rows), axis=2) + 1e-12)
    return ops.mean(ops.relu(ratio - 1), axis=1) / (math.sqrt(max(attention.shape[1], 2)) - 1)


_REGULARIZERS = {"orthogonality": _orthogonality, "sparsity": _sparsity}


@keras.saving.register_keras_serializable(package="kerasep")
@dataclasses.dataclass(frozen=True)
class Attention(Assignment):
    """AttentionPIT: scores each reference against a blend of the estimates that a trained encoder chooses.

    Args:
        regularizer: What drives the attention matrix to a permutation: "orthogonality" (the paper's equation 10) or
            "sparsity" (its equation 11).
        weight_growth, max_weight: The regulariser's weight is `min(weight_growth ** epoch - 1, max_weight)`.
        through_keys: Whether the separator also gets the gradient that passes through the attention matrix, as in the
            paper. It is large and erratic while estimates are poor, so a short run does better without it.

    Reference: Kameoka et al., "AttentionPIT", 2022.
    """

    has_state: ClassVar[bool] = True

    regularizer: str = "orthogonality"
    weight_growth: float = 1.05
    max_weight: float = 50.0
    through_keys: bool = True

    def __post_init__(self) -> None:
        check_choice("Attention.regularizer", self.regularizer, _REGULARIZERS)
        self._require_positive("max_weight")
        if not self.weight_growth >= 1:
            raise SettingError(f"Attention.weight_growth must be at least 1, not {self.weight_growth!r}.")

    def make_encoder(self, num_sources: int) -> AttentionEncoder:
        return AttentionEncoder(num_sources)

    def loss(self, error: SignalLoss, references: Tensor, estimates: Tensor, progress: Progress) -> Tensor:
        assert progress.encoder is not None
        attention = progress.encoder(references, estimates if self.through_keys else ops.stop_gradient(estimates))
        batch, count, *_ = shape = shape_of(estimates)
        blends = reshape(product(attention, reshape(estimates, [batch, count, -1]), transpose_a=True), shape)
        weight = ops.minimum(ops.power(float(self.weight_growth), progress.epoch) - 1, self.max_weight)
        penalty = _REGULARIZERS[self.regularizer](attention)
        return ops.mean(error.paired(references, blends), axis=1) + weight * penalty
