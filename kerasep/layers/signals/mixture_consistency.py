"""The projection that makes estimates sum to their mixture."""

from typing import Any

import tensorflow as tf

from kerasep.layers.base import Float32Layer, Tensor, register

_SMALLEST = 1e-30


@register
class MixtureConsistency(Float32Layer):
    """Projects source estimates so that they sum to the mixture.

    Args:
        weighted: Whether the residual is shared in proportion to each estimate's power, rather than equally.

    Call arguments:
        sources: `(batch, sources, samples[, channels])`.
        mixture: `(batch, samples[, channels])`.
        weights: Shares of the residual, in any shape that broadcasts against `sources`. They override `weighted`.

    Example:
        >>> MixtureConsistency()(keras.ops.zeros((1, 2, 3)), keras.ops.ones((1, 3))).numpy().sum(axis=1)
        array([[1., 1., 1.]], dtype=float32)

    Reference: Wisdom et al., "Differentiable consistency constraints", 2019.
    """

    def __init__(self, weighted: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.weighted = weighted

    def call(self, sources: Tensor, mixture: Tensor, weights: Tensor | None = None) -> Tensor:
        residual = tf.expand_dims(mixture, 1) - tf.reduce_sum(sources, 1, keepdims=True)
        if weights is None and not self.weighted:
            return sources + residual / sources.shape[1]
        if weights is None:
            weights = tf.reduce_mean(tf.square(sources), list(range(2, len(sources.shape))), keepdims=True)
        weights = weights + _SMALLEST
        return sources + residual * (weights / tf.reduce_sum(weights, 1, keepdims=True))
