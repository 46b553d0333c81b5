"""Normalisations of `(batch, frames, ..., features)`. They differ only in what they take their statistics over."""

import functools
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from kerasep.errors import check_choice
from kerasep.layers import lowering, streaming
from kerasep.layers.base import Layer, Shape, Tensor, register

_MOST_FRAMES_FOR_A_MATRIX = 1024
_REMEDY = "Train it with causal=True or a lookahead, and with the norm 'cumulative' or 'frame'."


class Norm(Layer):
    """Removes a mean and a variance, then applies a learned gain and bias.

    Args:
        scalar: Whether all features share one gain and one bias.
        epsilon: Added to the variance.
    """

    def __init__(self, scalar: bool = False, epsilon: float = 1e-8, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.scalar = scalar
        self.epsilon = epsilon

    def build(self, input_shape: Shape) -> None:
        shape = (1 if self.scalar else input_shape[-1],)
        self.gain = self.add_weight(name="gain", shape=shape, initializer="ones", autocast=False)
        self.bias = self.add_weight(name="bias", shape=shape, initializer="zeros", autocast=False)

    def call(self, x: Tensor) -> Tensor:
        # Half-precision sums over a long signal would overflow or stall.
        return tf.cast(self._normalized(tf.cast(x, tf.float32)), x.dtype)

    def _normalized(self, x: Tensor) -> Tensor:
        raise NotImplementedError


def _moments_over_time(x: Tensor) -> tuple[Tensor, Tensor]:
    axes = list(range(1, len(x.shape) - 1))
    mean = tf.reduce_mean(x, axes, keepdims=True)
    return mean, tf.reduce_mean(tf.math.squared_difference(x, tf.stop_gradient(mean)), axes, keepdims=True)


@register
class GlobalNorm(Norm):
    """Normalises over all frames and features: Conv-TasNet's gLN.

    Example:
        >>> GlobalNorm()(keras.ops.ones((1, 50, 8))).shape
        TensorShape([1, 50, 8])

    Reference: Luo and Mesgarani, "Conv-TasNet", 2019.
    """

    def _normalized(self, x: Tensor) -> Tensor:
        mean, inverse_deviation = global_statistics(self, x)
        scale = self.gain * inverse_deviation
        return x * scale + (self.bias - mean * scale)


def global_statistics(norm: GlobalNorm, x: Tensor) -> tuple[Tensor, Tensor]:
    """Each example's mean, and one over its deviation."""
    streaming.refuse(norm, _REMEDY)
    if lowering.converting():
        # XNNPACK sums squares without storing them, and is quickest along the last axis.
        mean, power = (_mean_by_rows(each) for each in (x, tf.square(x)))
        return mean, tf.math.rsqrt(tf.nn.relu(power - tf.square(mean)) + norm.epsilon)
    means, variances = _moments_over_time(x)
    mean = tf.reduce_mean(means, -1, keepdims=True)
    variance = tf.reduce_mean(variances + tf.square(means - mean), -1, keepdims=True)
    return mean, tf.math.rsqrt(variance + norm.epsilon)


def _mean_by_rows(x: Tensor) -> Tensor:
    rows = tf.reduce_sum(x, -1, keepdims=True)
    return tf.reduce_mean(rows, list(range(1, len(x.shape) - 1)), keepdims=True) / x.shape[-1]


@register
class ChannelNorm(Norm):
    """Normalises each feature over all frames, as TDCN++ does.

    Reference: Kavalerov et al., "Universal sound separation", 2019.
    """

    def _normalized(self, x: Tensor) -> Tensor:
        streaming.refuse(self, _REMEDY)
        mean, variance = _moments_over_time(x)
        return (x - mean) * (self.gain * tf.math.rsqrt(variance + self.epsilon)) + self.bias


@register
class FrameNorm(Norm):
    """Normalises each frame over its features: plain layer normalisation. It needs no state in a stream."""

    def _normalized(self, x: Tensor) -> Tensor:
        centred = x - tf.reduce_mean(x, -1, keepdims=True)
        variance = tf.reduce_mean(tf.square(centred), -1, keepdims=True)
        return centred * tf.math.rsqrt(variance + self.epsilon) * self.gain + self.bias


class _MovingNorm(Norm):
    """Normalises each frame over the features of a stretch of frames."""

    def _averaged(self, moments: Tensor) -> Tensor:
        raise NotImplementedError

    def _normalized(self, x: Tensor) -> Tensor:
        moments = tf.concat([tf.reduce_mean(x, -1, keepdims=True), tf.reduce_mean(tf.square(x), -1, keepdims=True)], -1)
        mean, power = tf.split(self._averaged(moments), 2, -1)
        # The difference of the moments is mostly rounding error when the input is constant.
        variance = tf.maximum(power - tf.square(mean), 1e-4 * power)
        return (x - mean) * tf.math.rsqrt(variance + self.epsilon) * self.gain + self.bias


@register
class CumulativeNorm(_MovingNorm):
    """Normalises each frame over the features of all frames up to it: Conv-TasNet's causal cLN.

    Reference: Luo and Mesgarani, "Conv-TasNet", 2019.
    """

    def _averaged(self, moments: Tensor) -> Tensor:
        return streaming.running_mean(moments)


@register
class LocalNorm(_MovingNorm):
    """Normalises each frame over the features of the frames within `reach` of it.

    On a short training window it equals `GlobalNorm`. Unlike that, it follows a long recording whose level changes.

    Example:
        >>> LocalNorm()(keras.ops.ones((1, 50, 8))).shape
        TensorShape([1, 50, 8])
    """

    def __init__(self, reach: int = 150, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.reach = reach

    def _averaged(self, moments: Tensor) -> Tensor:
        streaming.refuse(self, _REMEDY)
        frames = moments.shape[1]
        if lowering.converting() or frames is None or frames > _MOST_FRAMES_FOR_A_MATRIX:
            return tf.nn.avg_pool1d(moments, 2 * self.reach + 1, 1, "SAME")
        # Pooling two features is so slow that it took a sixth of a training step.
        near = tf.linalg.band_part(tf.ones((frames, frames)), min(self.reach, frames), min(self.reach, frames))
        return tf.einsum("bsk,ts->btk", moments, near / tf.reduce_sum(near, 1, keepdims=True))


_NORMS: dict[str, Callable[..., keras.layers.Layer]] = {
    "global": GlobalNorm,
    "channel": functools.partial(ChannelNorm, scalar=True, epsilon=1e-4),  # as suits TDCN++
    "feature": ChannelNorm,
    "batch": functools.partial(keras.layers.BatchNormalization, momentum=0.9, epsilon=1e-5),
    "frame": FrameNorm,
    "cumulative": CumulativeNorm,
    "local": LocalNorm,
}
CAUSAL_NORMS = ("frame", "cumulative")


def make_norm(kind: str, **kwargs: Any) -> keras.layers.Layer:
    """The norm of this name."""
    check_choice("norm", kind, _NORMS)
    return _NORMS[kind](**kwargs)
