"""Element-wise layers."""

from typing import Any

import keras
import tensorflow as tf

from kerasep.errors import check_choice
from kerasep.layers import lowering
from kerasep.layers.base import Layer, Shape, Tensor, register


@register
class PReLU(Layer):
    """A rectifier with one learned slope for all negative inputs."""

    def build(self, input_shape: Shape) -> None:
        self.slope = self.add_weight(name="slope", shape=(1,), initializer=keras.initializers.Constant(0.25))

    def call(self, x: Tensor, training: bool = False) -> Tensor:
        if training:
            return _prelu(x, tf.convert_to_tensor(self.slope))
        if not lowering.converting():
            return tf.nn.relu(x) + self.slope * tf.minimum(x, 0)
        # With the slope as a plain number, this is one operator.
        return tf.nn.leaky_relu(x, lowering.values(self.slope)[0].item())


@tf.custom_gradient
def _prelu(x: Tensor, slope: Tensor) -> Any:
    negative = tf.minimum(x, 0)

    def gradient(upstream: Tensor) -> tuple[Tensor, Tensor]:
        positive_part = tf.raw_ops.ReluGrad(gradients=upstream, features=x)
        return positive_part + slope * (upstream - positive_part), tf.reduce_sum(upstream * negative)[None]

    return x + (slope - 1) * negative, gradient


@register
class Scale(Layer):
    """Multiplies by one learned number."""

    def __init__(self, initial: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.initial = initial

    def build(self, input_shape: Shape) -> None:
        self.scale = self.add_weight(name="scale", shape=(), initializer=keras.initializers.Constant(self.initial))

    def call(self, x: Tensor) -> Tensor:
        return x * self.scale


def make_activation(kind: str, **kwargs: Any) -> keras.layers.Layer:
    check_choice("activation", kind, ("prelu", "relu"))
    return PReLU(**kwargs) if kind == "prelu" else keras.layers.ReLU(**kwargs)
