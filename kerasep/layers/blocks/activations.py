"""Element-wise layers."""

from typing import Any

import keras
from keras import ops

from kerasep.errors import check_choice
from kerasep.layers.base import Layer, register
from kerasep.layers.forms import replaceable
from kerasep.layers.tensors import Shape, Tensor


@register
class PReLU(Layer):
    """A rectifier with one learned slope for all negative inputs."""

    def build(self, input_shape: Shape) -> None:
        self.slope = self.add_weight(name="slope", shape=(1,), initializer=keras.initializers.Constant(0.25))

    @replaceable
    def call(self, x: Tensor, training: bool = False) -> Tensor:
        return ops.relu(x) + ops.minimum(x, 0) * self.slope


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
