"""The dual-path Transformer."""

from typing import Any

from kerasep.errors import SettingError
from kerasep.layers.base import Layer, register
from kerasep.layers.blocks.norms import make_norm
from kerasep.layers.blocks.transformer import Transformer
from kerasep.layers.maskers.dual_path import DualPathMasker, swap_paths
from kerasep.layers.tensors import Shape, Tensor, reshape, shape_of


@register
class SepFormer(DualPathMasker):
    """Cuts the frames into half-overlapping chunks, and runs Transformers within them and across them in turn.

    The defaults are the paper's.

    Args:
        num_blocks: The pairs of Transformers.
        intra_layers: The layers of a Transformer within chunks.
        inter_layers: The layers of one across chunks.
        bottleneck_size: The Transformers' width; an even number.
        num_heads: The attention heads, which share that width.
        hidden_size: The width inside a feed-forward network.
        chunk_length: The frames in a chunk; an even number.
        norm: The norm of the features and of each Transformer's output: `"global"`, `"frame"`, `"feature"` or
            `"batch"`.
        mask_activation: As for any `Masker`.
        recompute: Whether training keeps only each layer's input, and computes the rest again for the gradient.
        **kwargs: `Masker`'s other arguments.

    Example:
        >>> keras.ops.shape(SepFormer(1, 1, 1, bottleneck_size=16, chunk_length=10)(keras.ops.ones((1, 50, 64))))
        (1, 2, 50, 64)

    Reference: Subakan et al., "Attention is all you need in speech separation", 2021.
    """

    biased_bottleneck = False

    def __init__(
        self,
        num_blocks: int = 2,
        intra_layers: int = 8,
        inter_layers: int = 8,
        bottleneck_size: int = 256,
        num_heads: int = 8,
        hidden_size: int = 1024,
        chunk_length: int = 250,
        norm: str = "global",
        mask_activation: str = "relu",
        recompute: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            num_blocks, bottleneck_size, chunk_length, norm, recompute, mask_activation=mask_activation, **kwargs
        )
        if min(num_blocks, intra_layers, inter_layers, bottleneck_size, num_heads, hidden_size) < 1:
            raise SettingError("SepFormer's counts and sizes must be positive.")
        if bottleneck_size % 2 or bottleneck_size % num_heads:
            raise SettingError(
                f"SepFormer.bottleneck_size must be even and a multiple of num_heads, {num_heads}, "
                f"not {bottleneck_size}."
            )
        self.intra_layers = intra_layers
        self.inter_layers = inter_layers
        self.num_heads = num_heads
        self.hidden_size = hidden_size

    def make_path(self, across: bool, **kwargs: Any) -> Layer:
        num_layers = self.inter_layers if across else self.intra_layers
        return _Path(num_layers, self.num_heads, self.hidden_size, self.norm, **kwargs)

    def padding(self, frames: int | Tensor) -> tuple[int, int | Tensor]:
        """The chunks are an even number, as in SpeechBrain. Attention sees the padding, so its amount matters."""
        hop = self.chunk_length // 2
        return hop, 3 * hop - (frames + hop) % self.chunk_length


class _Path(Layer):
    """A residual Transformer."""

    def __init__(self, num_layers: int, num_heads: int, hidden_size: int, norm_kind: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_layers = num_layers
        self.num_heads = num_heads
        self.hidden_size = hidden_size
        self.norm_kind = norm_kind

    def build(self, input_shape: Shape) -> None:
        self.transformer = Transformer(self.num_layers, self.num_heads, self.hidden_size, **self.child("transformer"))
        self.norm = make_norm(self.norm_kind, **self.child("norm"))

    def call(self, x: Tensor, recompute: bool = False) -> Tensor:
        batch, sequences, steps, width = shape_of(x)
        y = self.transformer(reshape(x, [batch * sequences, steps, width]), recompute=recompute)
        return swap_paths(x + self.norm(reshape(y, [batch, sequences, steps, width])))
