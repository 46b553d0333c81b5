"""What the dual-path networks share: the chunks, and the gated head."""

from typing import Any

from keras import ops

from kerasep.errors import SettingError, check_choice
from kerasep.layers import streaming
from kerasep.layers.base import Layer
from kerasep.layers.blocks.activations import PReLU
from kerasep.layers.blocks.norms import make_norm
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.maskers.masker import Masker, split_masks
from kerasep.layers.tensors import Shape, Tensor, reshape, shape_of

# The others average along one axis of time, and chunks have two.
NORMS = ("global", "frame", "feature", "batch")


class DualPathMasker(Masker):
    """Cuts the frames into half-overlapping chunks, and works within them and across them in turn.

    A subclass makes the paths, and says how the frames are padded. A path takes `(batch, sequences, steps, width)`,
    works along the steps, and gives `(batch, steps, sequences, width)`, which is what the next path takes.
    """

    biased_bottleneck = True

    def __init__(
        self, num_blocks: int, bottleneck_size: int, chunk_length: int, norm: str, recompute: bool, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        name = type(self).__name__
        if chunk_length < 2 or chunk_length % 2:
            raise SettingError(f"{name}.chunk_length must be a positive even number, not {chunk_length}.")
        check_choice(f"{name}.norm", norm, NORMS)
        self.num_blocks = num_blocks
        self.bottleneck_size = bottleneck_size
        self.chunk_length = chunk_length
        self.norm = norm
        self.recompute = recompute

    def make_path(self, across: bool, **kwargs: Any) -> Layer:
        raise NotImplementedError

    def padding(self, frames: int | Tensor) -> tuple[int, int | Tensor]:
        """The zeros before and after the frames: at least half a chunk each, and filling whole halves."""
        raise NotImplementedError

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self.feature_norm = make_norm(self.norm, **self.child("feature_norm"))
        self.bottleneck = Projection(self.bottleneck_size, self.biased_bottleneck, **self.child("bottleneck"))
        self.paths = [
            self.make_path(number % 2 == 1, **self.child(f"path_{number}")) for number in range(2 * self.num_blocks)
        ]
        self.activation = PReLU(**self.child("activation"))
        self.gate = Projection(2 * self.bottleneck_size, **self.child("gate"))
        self.output_projection = Projection(self.num_bins, use_bias=False, **self.child("output_projection"))

    def make_head(self) -> Projection:
        return Projection(self.num_masks * self.bottleneck_size, **self.child("head"))

    def hidden(self, features: Tensor) -> Tensor:
        streaming.refuse(self, "Its paths also look ahead.")
        x = self.bottleneck(self.feature_norm(features))
        batch, frames, width = shape_of(x)
        hop = self.chunk_length // 2
        before, after = self.padding(frames)
        halves = reshape(streaming.pad_time(x, before, after), [batch, -1, hop, width])
        chunks = ops.concatenate([streaming.crop_time(halves, 0, 1), streaming.crop_time(halves, 1, 0)], 2)
        for path in self.paths:
            chunks = path(chunks, recompute=self.recompute)
        first, second = ops.split(self.activation(chunks), 2, 2)
        joined = streaming.crop_time(first, 1, 0) + streaming.crop_time(second, 0, 1)
        return streaming.slice_time(reshape(joined, [batch, -1, width]), before - hop, frames)

    def logits(self, hidden: Tensor, training: bool) -> Tensor:
        by_source = split_masks(self.head(hidden, training=training), self.num_masks)
        value, gate = ops.split(self.gate(by_source, training=training), 2, -1)
        return self.output_projection(ops.tanh(value) * ops.sigmoid(gate), training=training)


def swap_paths(chunks: Tensor) -> Tensor:
    return ops.transpose(chunks, (0, 2, 1, 3))
