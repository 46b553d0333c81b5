"""Wavesplit's two stacks of residual blocks."""

from typing import Any

from kerasep.errors import SettingError
from kerasep.layers import streaming
from kerasep.layers.base import Layer, register
from kerasep.layers.blocks.convolutions import DilatedConv
from kerasep.layers.blocks.norms import make_norm
from kerasep.layers.blocks.residual_block import ResidualBlock
from kerasep.layers.maskers.masker import Context, Masker
from kerasep.layers.tensors import Shape, Tensor


@register
class SpeakerStack(Masker):
    """Residual blocks whose dilation doubles from each to the next. The defaults are the paper's.

    Args:
        num_blocks: The number of blocks.
        width: The features in each.
        input_norm: A norm for the features, which spectral ones need, or None.
        recompute: As in `ResidualBlock`.
        cycle: If given, the dilation starts again at 1 after this many blocks. On frames, which are far fewer than
            samples, a deep stack would otherwise reach beyond its window.
        **kwargs: `Masker`'s arguments.

    Reference: Zeghidour and Grangier, "Wavesplit", 2021.
    """

    def __init__(
        self,
        num_blocks: int = 14,
        width: int = 512,
        input_norm: str | None = None,
        recompute: bool = False,
        cycle: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.num_blocks = num_blocks
        self.width = width
        self.input_norm = input_norm
        self.recompute = recompute
        self.cycle = cycle
        self._dilations = _dilations(self, num_blocks if cycle is None else cycle)

    def context(self) -> Context:
        return 1 + sum(self._dilations), 1 + sum(self._dilations)

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self.entry = _entry_layers(self)
        self.blocks = [
            ResidualBlock(dilation, recompute=self.recompute, **self.child(f"block_{number}"))
            for number, dilation in enumerate(self._dilations)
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
        self._dilations = _dilations(self, cycle)

    def context(self) -> Context:
        return 1 + sum(self._dilations), 1 + sum(self._dilations)

    def build(self, features_shape: Shape, condition_shape: Shape) -> None:
        self.entry = _entry_layers(self)
        self.blocks = [
            ResidualBlock(
                dilation,
                conditioning=self.conditioning,
                recompute=self.recompute,
                **self.child(f"block_{number}"),
            )
            for number, dilation in enumerate(self._dilations)
        ]

    def call(self, features: Tensor, condition: Tensor) -> list[Tensor]:
        for layer in self.entry:
            features = layer(features)
        outputs = []
        for block in self.blocks:
            features = block(features, condition)
            outputs.append(features)
        return outputs


def _dilations(stack: SpeakerStack | SeparationStack, cycle: int) -> tuple[int, ...]:
    if stack.num_blocks and cycle < 1:
        raise SettingError(f"{type(stack).__name__}.cycle must be at least 1, not {cycle!r}.")
    return tuple(2 ** (number % cycle) for number in range(stack.num_blocks))


def _entry_layers(stack: SpeakerStack | SeparationStack) -> list[Layer]:
    norm = [make_norm(stack.input_norm, **stack.child("feature_norm"))] if stack.input_norm else []
    return [*norm, DilatedConv(stack.width, **stack.child("input_conv"))]
