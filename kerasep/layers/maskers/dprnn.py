"""The dual-path recurrent network."""

from typing import Any

from kerasep.layers.base import Layer, register
from kerasep.layers.blocks import recomputing
from kerasep.layers.blocks.norms import make_norm
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.forms import replaceable
from kerasep.layers.maskers.dual_path import DualPathMasker, swap_paths
from kerasep.layers.maskers.recurrent import BiLSTM, ForwardLSTM
from kerasep.layers.tensors import Shape, Tensor, reshape, shape_of


@register
class DPRNN(DualPathMasker):
    """Cuts the frames into half-overlapping chunks, and runs LSTMs within them and across them in turn.

    Args:
        num_blocks: The pairs of LSTMs.
        bottleneck_size: The width between them.
        units: The size of each direction of an LSTM.
        chunk_length: The frames in a chunk; an even number.
        norm: `"global"`, `"frame"`, `"feature"` or `"batch"`.
        bidirectional: Whether the LSTMs across chunks also run backwards. Those within a chunk always do.
        pad_chunk: Whether the frames are padded by a whole chunk at each end, as in Asteroid, rather than by half.
        recompute: Whether training keeps only each LSTM's input, and computes the rest again for the gradient.
        **kwargs: `Masker`'s arguments.

    Example:
        >>> keras.ops.shape(DPRNN(num_blocks=1, units=8, chunk_length=10)(keras.ops.ones((1, 50, 64))))
        (1, 2, 50, 64)

    Reference: Luo, Chen and Yoshioka, "Dual-path RNN", 2020.
    """

    def __init__(
        self,
        num_blocks: int = 6,
        bottleneck_size: int = 128,
        units: int = 128,
        chunk_length: int = 250,
        norm: str = "global",
        bidirectional: bool = True,
        pad_chunk: bool = False,
        recompute: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(num_blocks, bottleneck_size, chunk_length, norm, recompute, **kwargs)
        self.units = units
        self.bidirectional = bidirectional
        self.pad_chunk = pad_chunk

    def make_path(self, across: bool, **kwargs: Any) -> Layer:
        return _Path(self.units, self.norm, self.bidirectional or not across, **kwargs)

    def padding(self, frames: int | Tensor) -> tuple[int, int | Tensor]:
        hop = self.chunk_length // 2
        return (2 * hop, 2 * hop - frames % hop) if self.pad_chunk else (hop, hop + -frames % hop)


class _Path(Layer):
    """A residual LSTM."""

    def __init__(self, units: int, norm_kind: str, bidirectional: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = units
        self.norm_kind = norm_kind
        self.bidirectional = bidirectional

    def build(self, input_shape: Shape) -> None:
        self.lstm = (BiLSTM if self.bidirectional else ForwardLSTM)(self.units, **self.child("lstm"))
        self.projection = Projection(input_shape[-1], **self.child("projection"))
        self.norm = make_norm(self.norm_kind, **self.child("norm"))

    @replaceable
    def call(self, x: Tensor, training: bool = False, recompute: bool = False) -> Tensor:
        if recompute and recomputing.possible(self, training):
            return recomputing.through(self, x)
        batch, sequences, steps, width = shape_of(x)
        y = self.projection(self.lstm(reshape(x, [batch * sequences, steps, width])))
        return swap_paths(x + self.norm(reshape(y, [batch, sequences, steps, width])))


RecurrentPath = _Path  # Keras stores weights under their class's name, so that must stay.
