"""Memories of a whole clip, or of its past, whose cost grows only in proportion to its length."""

from typing import Any

import numpy as np
from keras import ops

from kerasep.layers import streaming
from kerasep.layers.base import Layer, register
from kerasep.layers.blocks.band_blocks import scaled, unit_rms
from kerasep.layers.blocks.heads import join_heads, split_heads
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.tensors import Shape, Tensor, constant, product, reshape, shape_of

_CHUNK_FRAMES = 64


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
        queries, keys, values, gates = self._heads(x)
        weights = ops.sigmoid(ops.cast(gates, "float32"))
        weights = ops.cast(weights / (ops.sum(weights, 2, keepdims=True) + 1e-6), x.dtype)
        recalled = product(queries, product(unit_rms(keys) * weights, values, transpose_a=True))
        return x + self.residual(join_heads(unit_rms(recalled), x))

    def _heads(self, x: Tensor) -> list[Tensor]:
        normed = unit_rms(x)
        projections = (self.query, self.key, self.value, self.gate)
        return [split_heads(projection(normed), self.num_heads) for projection in projections]


@register
class FadingMemory(ClipMemory):
    """A `ClipMemory` of the frames so far, which can stream. A frame's weight falls by a factor of e in `frames`.

    Reference: Sun et al., "Retentive network", 2023.
    """

    def __init__(self, num_heads: int, frames: int, **kwargs: Any) -> None:
        super().__init__(num_heads, **kwargs)
        self.frames = frames

    def call(self, x: Tensor) -> Tensor:
        stream, (batch, frames, width) = streaming.current(), shape_of(x)
        chunk, size = frames if stream else _CHUNK_FRAMES, width // self.num_heads
        padded = x if stream else streaming.pad_time(x, 0, -frames % chunk)
        # Half-precision sums over so many frames could overflow.
        queries, keys, values, gates = (ops.cast(part, "float32") for part in self._heads(padded))
        keys = unit_rms(keys) * ops.sigmoid(gates)
        heads, chunks = batch * self.num_heads, shape_of(padded)[1] // chunk
        queries, keys, values = (reshape(part, [heads, chunks, chunk, size]) for part in (queries, keys, values))

        # Frames attend directly to those of their own chunk, and to earlier chunks through a sum for each.
        places = constant(np.arange(chunk)[:, None])
        recalled = product(
            product(queries, keys, transpose_b=True) * self._faded(places - ops.transpose(places)), values
        )
        sums = product(keys * self._faded(chunk - 1 - places), values, transpose_a=True)
        recalled = recalled + product(queries * self._faded(places + 1), self._before_each(sums, chunk))

        recalled = reshape(unit_rms(recalled), [batch, self.num_heads, shape_of(padded)[1], size])
        joined = join_heads(ops.cast(recalled, x.dtype), padded)
        return x + self.residual(joined if stream else streaming.slice_time(joined, 0, frames))

    def _faded(self, ages: Tensor) -> Tensor:
        """The weight of a frame of each age, which is nothing for one that is yet to come."""
        return ops.exp(-ops.abs(ages) / self.frames) * ops.clip(ages + 1, 0.0, 1.0)

    def _before_each(self, sums: Tensor, chunk: int) -> Tensor:
        """What is left of all earlier chunks, at the frame before each chunk."""
        if stream := streaming.current():
            before, keep = stream.carry(tuple(sums.shape))
            keep(before * self._faded(constant(chunk)) + sums)
            return before
        heads, chunks, size, _ = shape_of(sums)
        starts = ops.cast(ops.arange(chunks, dtype="int32"), "float32")[:, None] * chunk
        weights = self._faded(starts - ops.transpose(starts) - chunk)
        return reshape(product(weights[None], reshape(sums, [heads, chunks, size * size])), shape_of(sums))
