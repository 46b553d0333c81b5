"""A memory of the whole clip, whose cost grows only in proportion to its length."""

from typing import Any

import tensorflow as tf

from kerasep.layers import streaming
from kerasep.layers.base import Layer, Shape, Tensor, register
from kerasep.layers.blocks.band_blocks import scaled, unit_rms
from kerasep.layers.blocks.heads import join_heads, split_heads
from kerasep.layers.blocks.projection import Projection


@register
class ClipMemory(Layer):
    """Linear attention over `(batch, frames, features)`, added to its input.

    Each head keeps a weighted mean over all frames of keys times values, which each frame then queries. So a frame can
    learn which output a voice like its own was given, however long ago. A gate keeps pauses out of the mean.

    Reference: Katharopoulos et al., "Transformers are RNNs", 2020.
    """

    def __init__(self, num_heads: int = 4, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_heads = num_heads

    def build(self, input_shape: Shape) -> None:
        width = input_shape[-1]
        self.query, self.key, self.value = (
            Projection(width, initializer=scaled(1.0), **self.child(name)) for name in ("query", "key", "value")
        )
        self.gate = Projection(self.num_heads, initializer=scaled(1.0), **self.child("gate"))
        self.residual = Projection(width, initializer=scaled(0.3), **self.child("residual"))

    def call(self, x: Tensor) -> Tensor:
        streaming.refuse(self, "Train it without a memory.")
        normed = unit_rms(x)
        queries, keys, values, gates = (
            split_heads(projection(normed), self.num_heads)
            for projection in (self.query, self.key, self.value, self.gate)
        )
        weights = tf.sigmoid(tf.cast(gates, tf.float32))
        weights = tf.cast(weights / (tf.reduce_sum(weights, 2, keepdims=True) + 1e-6), x.dtype)
        recalled = tf.matmul(queries, tf.matmul(unit_rms(keys) * weights, values, transpose_a=True))
        return x + self.residual(join_heads(unit_rms(recalled), x))
