"""The projection that makes estimates sum to their mixture."""

from typing import Any

from keras import ops

from kerasep.layers.base import Float32Layer, register
from kerasep.layers.tensors import Tensor, check_shape, reshape, shape_of

_SMALLEST = 1e-30


@register
class MixtureConsistency(Float32Layer):
    """Projects source estimates so that they sum to the mixture.

    Args:
        weighted: Whether the residual is shared in proportion to each estimate's power, rather than equally.

    Call arguments:
        sources: `(batch, sources, samples[, channels])`.
        mixture: `(batch, samples[, channels])`.
        weights: Shares of the residual, one for each source, in a shape that broadcasts against `sources`. They
            override `weighted`.

    Example:
        >>> sources = MixtureConsistency()(keras.ops.zeros((1, 2, 3)), keras.ops.ones((1, 3)))
        >>> keras.ops.convert_to_numpy(sources).sum(axis=1)
        array([[1., 1., 1.]], dtype=float32)

    Reference: Wisdom et al., "Differentiable consistency constraints", 2019.
    """

    def __init__(self, weighted: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.weighted = weighted

    def call(self, sources: Tensor, mixture: Tensor, weights: Tensor | None = None) -> Tensor:
        check_shape("MixtureConsistency's mixture", mixture, (sources.shape[0], *sources.shape[2:]))
        residual = ops.expand_dims(mixture, 1) - ops.sum(sources, 1, keepdims=True)
        if weights is None and not self.weighted:
            return sources + residual / sources.shape[1]
        if weights is None:
            weights = ops.mean(ops.square(sources), list(range(2, len(sources.shape))), keepdims=True)
        # Axes that are left out at the start are broadcast, as in NumPy.
        weights = reshape(weights, [1] * (len(sources.shape) - len(weights.shape)) + shape_of(weights)) + _SMALLEST
        wanted = [
            1 if size == 1 and axis != 1 else own
            for axis, (size, own) in enumerate(zip(weights.shape, sources.shape, strict=False))
        ]
        check_shape("MixtureConsistency's weights", weights, wanted)
        return sources + residual * (weights / ops.sum(weights, 1, keepdims=True))
