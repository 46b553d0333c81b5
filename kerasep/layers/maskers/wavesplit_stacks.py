"""Wavesplit's two stacks of residual blocks."""

from typing import Any

from kerasep.layers import streaming
from kerasep.layers.base import Layer, Shape, Tensor, register
from kerasep.layers.blocks.convolutions import DilatedConv
from kerasep.layers.blocks.norms import make_norm
from kerasep.layers.blocks.residual_block import ResidualBlock
from kerasep.layers.maskers.masker import Context, Masker


@register
class SpeakerStack(Masker):
    """Residual blocks whose dilation doubles all the way up. The defaults are the paper's.

    Args:
        num_blocks: The number of blocks.
        width: The features in each.
        input_norm: A norm for the features, which spectral ones need, or None.
        recompute: As in `ResidualBlock`.
        **kwargs: `Masker`'s arguments.

    Reference: Zeghidour and Grangier, "Wavesplit", 2021.
    """

    def __init__(
        self,
        num_blocks: int = 14,
        width: int = 512,
        input_norm: str | None = None,
        recompute: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.num_blocks = num_blocks
        self.width = width
        self.input_norm = input_norm
        self.recompute = recompute

    def context(self) -> Context:
        return 2**self.num_blocks, 2**self.num_blocks

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self.entry = _entry_layers(self)
        self.blocks = [
            ResidualBlock(2**number, recompute=self.recompute, **self.child(f"block_{number}"))
            for number in range(self.num_blocks)
        ]

    def hidden(self, features: Tensor) -> Tensor:
        streaming.refuse(self, "Wavesplit's centroids come from the whole recording.")
        for layer in (*self.entry, *self.blocks):
            features = layer(features)
        return features


@register
class SeparationStack(Layer):
    """Residual blocks that are conditioned on the centroids. The defaults are the paper's.

    Args:
        num_blocks: The number of blocks.
        width: The features in each.
        cycle: The dilation starts again at 1 after this many blocks.
        input_norm: A norm for the features, which spectral ones need, or None.
        conditioning: As in `ResidualBlock`.
        recompute: As in `ResidualBlock`.

    Call arguments:
        features: `(batch, frames, features)`.
        condition: `(batch, size)`.

    Returns every block's output.

    Reference: Zeghidour and Grangier, "Wavesplit", 2021.
    """

    def __init__(
        self,
        num_blocks: int = 40,
        width: int = 512,
        cycle: int = 10,
        input_norm: str | None = None,
        conditioning: str = "film",
        recompute: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.num_blocks = num_blocks
        self.width = width
        self.cycle = cycle
        self.input_norm = input_norm
        self.conditioning = conditioning
        self.recompute = recompute

    def context(self) -> Context:
        span = 1 + sum(2 ** (number % self.cycle) for number in range(self.num_blocks))
        return span, span

    def build(self, features_shape: Shape, condition_shape: Shape) -> None:
        self.entry = _entry_layers(self)
        self.blocks = [
            ResidualBlock(
                2 ** (number % self.cycle),
                conditioning=self.conditioning,
                recompute=self.recompute,
                **self.child(f"block_{number}"),
            )
            for number in range(self.num_blocks)
        ]

    def call(self, features: Tensor, condition: Tensor) -> list[Tensor]:
        for layer in self.entry:
            features = layer(features)
        outputs = []
        for block in self.blocks:
            features = block(features, condition)
            outputs.append(features)
        return outputs


def _entry_layers(stack: SpeakerStack | SeparationStack) -> list[Layer]:
    norm = [make_norm(stack.input_norm, **stack.child("feature_norm"))] if stack.input_norm else []
    return [*norm, DilatedConv(stack.width, **stack.child("input_conv"))]
