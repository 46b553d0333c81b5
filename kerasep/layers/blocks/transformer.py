"""A Transformer encoder with sinusoidal positions, and norms before its sublayers."""

from typing import Any

import numpy as np
import tensorflow as tf

from kerasep.layers import lowering
from kerasep.layers.base import Layer, Shape, Tensor, register, shape_of
from kerasep.layers.blocks import fusion, recomputing
from kerasep.layers.blocks.heads import join_heads, split_heads
from kerasep.layers.blocks.norms import FrameNorm
from kerasep.layers.blocks.projection import Projection

_EPSILON = 1e-6
_LONGEST_PERIOD = 10000.0


@register
class Transformer(Layer):
    """Self-attention along the steps of `(batch, steps, width)`.

    Reference: Vaswani et al., "Attention is all you need", 2017.
    """

    def __init__(self, num_layers: int, num_heads: int, hidden_size: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_layers = num_layers
        self.num_heads = num_heads
        self.hidden_size = hidden_size

    def build(self, input_shape: Shape) -> None:
        self.blocks = [
            _Block(self.num_heads, self.hidden_size, **self.child(f"block_{number}"))
            for number in range(self.num_layers)
        ]
        self.norm = FrameNorm(epsilon=_EPSILON, **self.child("norm"))

    def call(self, x: Tensor, recompute: bool = False) -> Tensor:
        _, steps, width = shape_of(x)
        x += tf.cast(positions(steps, width), x.dtype)
        if lowering.converting():
            x -= tf.reduce_mean(x, -1, keepdims=True)
        for block in self.blocks:
            x = block.on_centred(x) if lowering.converting() else block(x, recompute=recompute)
        return self.norm(x)


def positions(steps: int | Tensor, width: int) -> Tensor:
    """`(steps, width)`: a sine and a cosine in turn, at rates that fall from one radian a step."""
    rates = np.repeat(_LONGEST_PERIOD ** -(np.arange(0, width, 2) / width), 2).astype(np.float32)
    phases = np.tile([0, np.pi / 2], width // 2).astype(np.float32)
    return tf.sin(tf.cast(tf.range(steps), tf.float32)[:, None] * rates + phases)


class _Block(Layer):
    def __init__(self, num_heads: int, hidden_size: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_heads = num_heads
        self.hidden_size = hidden_size

    def build(self, input_shape: Shape) -> None:
        width = input_shape[-1]
        self.query_scale = (width // self.num_heads) ** -0.5
        self.attention_norm = FrameNorm(epsilon=_EPSILON, **self.child("attention_norm"))
        self.query_key_value = Projection(3 * width, **self.child("query_key_value"))
        self.merge = Projection(width, **self.child("merge"))
        self.hidden_norm = FrameNorm(epsilon=_EPSILON, **self.child("hidden_norm"))
        self.widen = Projection(self.hidden_size, **self.child("widen"))
        self.narrow = Projection(width, **self.child("narrow"))

    def call(self, x: Tensor, training: bool = False, recompute: bool = False) -> Tensor:
        if recompute and recomputing.possible(self, training):
            return recomputing.through(self, x)
        query, key, value = tf.split(self.query_key_value(self.attention_norm(x)), 3, -1)
        attend = _all_heads_at_once if training else _head_by_head
        x += self.merge(attend(query * self.query_scale, key, value, self.num_heads))
        return x + self.narrow(tf.nn.relu(self.widen(self.hidden_norm(x))))

    def on_centred(self, x: Tensor) -> Tensor:
        """`call`, less each step's mean, for an `x` that has none. Only norms read the result, and they drop the mean.

        A norm then is one division, since its gain and bias move into the product after it.
        """
        kernel, bias = fusion.behind_norm(self.attention_norm, self.query_key_value)
        parts = zip(np.split(kernel, 3, -1), np.split(bias, 3), (self.query_scale, 1, 1), strict=True)
        unit = _at_unit_power(x)
        query, key, value = (_affine(unit, scale * kernel, scale * bias) for kernel, bias, scale in parts)
        x += _affine(_head_by_head(query, key, value, self.num_heads), *_centred(self.merge))
        hidden = tf.nn.relu(_affine(_at_unit_power(x), *fusion.behind_norm(self.hidden_norm, self.widen)))
        return x + _affine(hidden, *_centred(self.narrow))


def _attention(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    return tf.matmul(tf.nn.softmax(tf.matmul(query, key, transpose_b=True)), value)


def _all_heads_at_once(query: Tensor, key: Tensor, value: Tensor, num_heads: int) -> Tensor:
    return join_heads(_attention(*(split_heads(each, num_heads) for each in (query, key, value))), query)


def _head_by_head(query: Tensor, key: Tensor, value: Tensor, num_heads: int) -> Tensor:
    """The scores are by far the largest tensor, and this holds those of one head at a time."""
    size = query.shape[-1] // num_heads
    # XNNPACK takes any number of slices, but no split into more than four.
    heads = [slice(start, start + size) for start in range(0, query.shape[-1], size)]
    return tf.concat([_attention(query[..., head], key[..., head], value[..., head]) for head in heads], -1)


def _at_unit_power(x: Tensor) -> Tensor:
    return x * tf.math.rsqrt(tf.reduce_mean(tf.square(x), -1, keepdims=True) + _EPSILON)


def _affine(x: Tensor, kernel: np.ndarray, bias: np.ndarray) -> Tensor:
    return tf.nn.bias_add(tf.matmul(x, kernel), bias)


def _centred(projection: Projection) -> list[np.ndarray]:
    return [each - each.mean(-1, keepdims=True) for each in lowering.values(projection.kernel, projection.bias)]
