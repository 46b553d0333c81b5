"""A PReLU and a global norm at once, in half as many passes over memory, for training on a CPU."""

import functools
import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from kerasep.backends.tensorflow import modes
from kerasep.layers.blocks.activations import PReLU
from kerasep.layers.blocks.norms import GlobalNorm
from kerasep.layers.tensors import Tensor

_FEWEST_TO_COMPILE = 2**14


def run(x: Tensor, activation: PReLU, norm: GlobalNorm) -> Tensor:
    inputs = (x, activation.slope, norm.gain, norm.bias, norm.epsilon)
    return _compiled(_rectified_norm)(*map(tf.convert_to_tensor, inputs))


def pays(x: Tensor) -> bool:
    """XLA compiles anew for every shape."""
    if tf.executing_eagerly() or not modes.on_plain_cpu(x):
        return False
    return x.shape[1:].is_fully_defined() and math.prod(x.shape[1:]) >= _FEWEST_TO_COMPILE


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
