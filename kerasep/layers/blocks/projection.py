"""The matrix product along the feature axis."""

from typing import Any

from keras import ops

from kerasep.layers.base import Layer, register
from kerasep.layers.forms import replaceable
from kerasep.layers.tensors import Shape, Tensor, product, shape_of


@register
class Projection(Layer):
    """A 1×1 convolution. Unlike `Dense`, it trains as one matrix product over the whole batch."""

    def __init__(self, units: int, use_bias: bool = True, initializer: Any = "glorot_uniform", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = units
        self.use_bias = use_bias
        self.initializer = initializer

    def build(self, input_shape: Shape) -> None:
        self.kernel = self.add_weight(name="kernel", shape=(input_shape[-1], self.units), initializer=self.initializer)
        if self.use_bias:
            self.bias = self.add_weight(name="bias", shape=(self.units,), initializer="zeros")

    def call(self, x: Tensor, training: bool = False) -> Tensor:
        y = self.of_rows(ops.reshape(x, [-1, x.shape[-1]])) if training else product(x, self.kernel)
        if self.use_bias:
            y = ops.add(y, self.bias)
        return ops.reshape(y, [*shape_of(x)[:-1], self.units]) if training else y

    @replaceable
    def of_rows(self, rows: Tensor) -> Tensor:
        return product(rows, self.kernel)
