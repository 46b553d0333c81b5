"""Quicker ways through a global norm and its neighbours. They give the results of the plain layers, to rounding."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from kerasep.layers import lowering
from kerasep.layers.base import Tensor
from kerasep.layers.blocks.activations import PReLU
from kerasep.layers.blocks.norms import GlobalNorm, Norm, global_statistics
from kerasep.layers.blocks.projection import Projection

_WORTH_COMPILING = 2**14


def activated(x: Tensor, activation: keras.layers.Layer, norm: keras.layers.Layer | None, training: bool) -> Tensor:
    """`norm(activation(x))`. Training on a CPU does both at once, in half as many passes over memory."""
    if training and isinstance(activation, PReLU) and isinstance(norm, GlobalNorm) and norm.built and _pays(x):
        inputs = (x, activation.slope, norm.gain, norm.bias, norm.epsilon)
        return _compiled(_rectified_norm)(*map(tf.convert_to_tensor, inputs))
    return norm(activation(x)) if norm else activation(x)


def projected(
    x: Tensor,
    activation: keras.layers.Layer,
    norm: keras.layers.Layer | None,
    projections: Sequence[Projection],
    training: bool,
) -> list[Tensor]:
    """Each projection of `norm(activation(x))`. For TFLite the norm moves behind them, where there is less data."""
    if not (lowering.converting() and isinstance(norm, GlobalNorm)):
        x = activated(x, activation, norm, training)
        return [projection(x) for projection in projections]
    return _with_norm_behind(activation(x), norm, projections)


def normed_projection(x: Tensor, norm: keras.layers.Layer, projection: Projection) -> Tensor:
    """`projection(norm(x))`, for a projection that narrows."""
    if lowering.converting() and isinstance(norm, GlobalNorm):
        return _with_norm_behind(x, norm, [projection])[0]
    return projection(norm(x))


def _with_norm_behind(x: Tensor, norm: GlobalNorm, projections: Sequence[Projection]) -> list[Tensor]:
    mean, inverse_deviation = global_statistics(norm, x)
    outputs = []
    for projection in projections:
        kernel, bias = behind_norm(norm, projection)
        outputs.append(tf.matmul(x, kernel) * inverse_deviation + (bias - mean * inverse_deviation * kernel.sum(0)))
    return outputs


def behind_norm(norm: Norm, projection: Projection) -> tuple[np.ndarray, np.ndarray]:
    """The kernel and bias of a projection that also applies the gain and bias of the norm before it."""
    gain, bias, kernel = lowering.values(norm.gain, norm.bias, projection.kernel)
    offset = lowering.values(projection.bias)[0] if projection.use_bias else 0.0
    return gain[:, None] * kernel, (bias[:, None] * kernel).sum(0) + offset


def _pays(x: Tensor) -> bool:
    """XLA compiles anew for every shape."""
    if tf.executing_eagerly() or not lowering.on_plain_cpu(x):
        return False
    return x.shape[1:].is_fully_defined() and math.prod(x.shape[1:]) >= _WORTH_COMPILING


def _rectified_norm(x: Tensor, slope: Tensor, gain: Tensor, bias: Tensor, epsilon: Tensor) -> Tensor:
    x = tf.where(x > 0, x, slope * x)
    mean = tf.reduce_mean(x, (1, 2), keepdims=True)
    variance = tf.reduce_mean(tf.square(x - tf.stop_gradient(mean)), (1, 2), keepdims=True)
    return (x - mean) * (gain * tf.math.rsqrt(variance + epsilon)) + bias


@functools.cache
def _compiled(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """The function and its gradient, each compiled by XLA. The gradient starts again from the inputs."""

    def pull_back(upstream: Tensor, *inputs: Tensor) -> list[Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            output = function(*inputs)
        return tape.gradient(output, inputs, upstream)

    forward, backward = (tf.function(each, jit_compile=True, autograph=False) for each in (function, pull_back))

    @tf.custom_gradient
    def run(*inputs: Tensor) -> Any:
        # Without the stop, a tape would have the forward function return all its intermediate values.
        return forward(*map(tf.stop_gradient, inputs)), lambda upstream: backward(upstream, *inputs)

    return run
