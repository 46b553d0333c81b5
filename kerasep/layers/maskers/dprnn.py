"""The dual-path recurrent network."""

from typing import Any

import tensorflow as tf

from kerasep.errors import SettingError
from kerasep.layers import streaming
from kerasep.layers.base import Layer, Shape, Tensor, register, reshape, shape_of
from kerasep.layers.blocks.activations import PReLU
from kerasep.layers.blocks.norms import GlobalNorm
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.maskers.masker import Masker, split_masks
from kerasep.layers.maskers.recurrent import BiLSTM


@register
class DPRNN(Masker):
    """Cuts the frames into half-overlapping chunks, and runs LSTMs within them and across them in turn.

    Args:
        num_blocks: The pairs of LSTMs.
        bottleneck_size: The width between them.
        units: The size of each direction of an LSTM.
        chunk_length: The frames in a chunk; an even number.
        **kwargs: `Masker`'s arguments.

    Example:
        >>> DPRNN(num_blocks=1, units=8, chunk_length=10)(keras.ops.ones((1, 50, 64))).shape
        TensorShape([1, 2, 50, 64])

    Reference: Luo, Chen and Yoshioka, "Dual-path RNN", 2020.
    """

    def __init__(
        self, num_blocks: int = 6, bottleneck_size: int = 128, units: int = 128, chunk_length: int = 250, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        if chunk_length < 2 or chunk_length % 2:
            raise SettingError(f"DPRNN.chunk_length must be a positive even number, not {chunk_length}.")
        self.num_blocks = num_blocks
        self.bottleneck_size = bottleneck_size
        self.units = units
        self.chunk_length = chunk_length

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self.feature_norm = GlobalNorm(**self.child("feature_norm"))
        self.bottleneck = Projection(self.bottleneck_size, **self.child("bottleneck"))
        self.paths = [_Path(self.units, **self.child(f"path_{number}")) for number in range(2 * self.num_blocks)]
        self.activation = PReLU(**self.child("activation"))
        self.gate = Projection(2 * self.bottleneck_size, **self.child("gate"))
        self.output_projection = Projection(self.num_bins, use_bias=False, **self.child("output_projection"))

    def make_head(self) -> Projection:
        return Projection(self.num_masks * self.bottleneck_size, **self.child("head"))

    def hidden(self, features: Tensor) -> Tensor:
        streaming.refuse(self, "Its LSTMs also run backwards.")
        x = self.bottleneck(self.feature_norm(features))
        batch, frames, width = shape_of(x)
        hop = self.chunk_length // 2
        halves = reshape(streaming.pad_time(x, hop, hop + -frames % hop), [batch, -1, hop, width])
        chunks = tf.concat([streaming.crop_time(halves, 0, 1), streaming.crop_time(halves, 1, 0)], 2)
        for path in self.paths:
            chunks = tf.transpose(path(chunks), (0, 2, 1, 3))
        first, second = tf.split(self.activation(chunks), 2, 2)
        joined = streaming.crop_time(first, 1, 0) + streaming.crop_time(second, 0, 1)
        return streaming.slice_time(reshape(joined, [batch, -1, width]), 0, frames)

    def logits(self, hidden: Tensor, training: bool) -> Tensor:
        by_source = split_masks(self.head(hidden, training=training), self.num_masks)
        value, gate = tf.split(self.gate(by_source, training=training), 2, -1)
        return self.output_projection(tf.tanh(value) * tf.sigmoid(gate), training=training)


class _Path(Layer):
    """A residual LSTM along axis 2 of `(batch, sequences, steps, features)`."""

    def __init__(self, units: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = units

    def build(self, input_shape: Shape) -> None:
        self.lstm = BiLSTM(self.units, **self.child("lstm"))
        self.projection = Projection(input_shape[-1], **self.child("projection"))
        self.norm = GlobalNorm(**self.child("norm"))

    def call(self, x: Tensor) -> Tensor:
        batch, sequences, steps, width = shape_of(x)
        y = self.projection(self.lstm(reshape(x, [batch * sequences, steps, width])))
        return x + self.norm(reshape(y, [batch, sequences, steps, width]))
