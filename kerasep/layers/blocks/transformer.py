"""A Transformer encoder with sinusoidal positions, and norms before its sublayers."""

from typing import Any

import numpy as np
from keras import ops

from kerasep.layers.base import Layer, register
from kerasep.layers.blocks import recomputing
from kerasep.layers.blocks.heads import join_heads, split_heads
from kerasep.layers.blocks.norms import FrameNorm
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.forms import replaceable
from kerasep.layers.tensors import Shape, Tensor, constant, product, shape_of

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
        x = self.through_blocks(x + ops.cast(positions(steps, width), x.dtype), recompute)
        return self.norm(x)

    @replaceable
    def through_blocks(self, x: Tensor, recompute: bool) -> Tensor:
        for block in self.blocks:
            x = block(x, recompute=recompute)
        return x


def positions(steps: int | Tensor, width: int) -> Tensor:
    """`(steps, width)`: a sine and a cosine in turn, at rates that fall from one radian a step."""
    rates = np.repeat(_LONGEST_PERIOD ** -(np.arange(0, width, 2) / width), 2).astype(np.float32)
    phases = np.tile([0, np.pi / 2], width // 2).astype(np.float32)
    return ops.sin(ops.cast(ops.arange(steps, dtype="int32"), "float32")[:, None] * constant(rates) + constant(phases))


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
        query, key, value = ops.split(self.query_key_value(self.attention_norm(x)), 3, -1)
        attend = _all_heads_at_once if training else head_by_head
        x = x + self.merge(attend(query * self.query_scale, key, value, self.num_heads))
        return x + self.narrow(ops.relu(self.widen(self.hidden_norm(x))))


def _attention(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    return product(ops.softmax(product(query, key, transpose_b=True)), value)


def _all_heads_at_once(query: Tensor, key: Tensor, value: Tensor, num_heads: int) -> Tensor:
    return join_heads(_attention(*(split_heads(each, num_heads) for each in (query, key, value))), query)


def head_by_head(query: Tensor, key: Tensor, value: Tensor, num_heads: int) -> Tensor:
    """The scores are by far the largest tensor, and this holds those of one head at a time."""
    size = query.shape[-1] // num_heads
    # XNNPACK takes any number of slices, but no split into more than four.
    heads = [slice(start, start + size) for start in range(0, query.shape[-1], size)]
    return ops.concatenate([_attention(query[..., head], key[..., head], value[..., head]) for head in heads], -1)
