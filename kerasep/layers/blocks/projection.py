"""The matrix product along the feature axis."""

from typing import Any

import tensorflow as tf

from kerasep.layers import lowering
from kerasep.layers.base import Layer, Shape, Tensor, register, shape_of
from kerasep.layers.blocks import rounded_products

_NARROWEST_TO_ROUND = 128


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
        rounds = training and lowering.rounds_products(x) and min(self.kernel.shape) >= _NARROWEST_TO_ROUND
        product = rounded_products.product if rounds else tf.matmul
        y = product(tf.reshape(x, [-1, x.shape[-1]]) if training else x, self.kernel)
        if self.use_bias:
            y = tf.nn.bias_add(y, self.bias)
        return tf.reshape(y, [*shape_of(x)[:-1], self.units]) if training else y
