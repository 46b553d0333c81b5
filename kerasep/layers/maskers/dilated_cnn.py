"""The fixed-lag network of the convolutional attractor paper."""

from collections.abc import Sequence
from typing import Any

from keras import ops

from kerasep.errors import SettingError
from kerasep.layers import streaming
from kerasep.layers.base import register
from kerasep.layers.blocks.convolutions import SpectrogramConv
from kerasep.layers.maskers.masker import Context, Masker
from kerasep.layers.tensors import Shape, Tensor


@register
class DilatedCNN(Masker):
    """3×3 convolutions over time and frequency, with a residual link over every second one. It streams.

    With the paper's defaults and 20 outputs it has 1,650,836 trainable parameters and looks 127 frames ahead.

    Args:
        filters: The channels of each layer but the head.
        dilations: One for each layer but the head, along both axes.
        **kwargs: `Masker`'s arguments.

    Reference: Mobin, Cheung and Olshausen, "Convolutional vs. recurrent neural networks for audio source
    separation", 2018.
    """

    def __init__(self, filters: int = 128, dilations: Sequence[int] = (1, 2, 4, 8, 16, 32) * 2, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.filters = filters
        self.dilations = tuple(dilations)

    @property
    def streamable(self) -> bool:
        return True

    def context(self) -> Context:
        return sum(self.dilations) + 1, sum(self.dilations) + 1

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        if input_shape[-1] % self.num_bins:
            raise SettingError(f"DilatedCNN cannot make {self.num_bins} bins of {input_shape[-1]} features.")
        self.convs = [
            SpectrogramConv(self.filters, dilation=dilation, bin_dilation=dilation, **self.child(f"conv_{number}"))
            for number, dilation in enumerate(self.dilations, 1)
        ]

    def make_head(self) -> SpectrogramConv:
        return SpectrogramConv(self.num_masks, batch_norm=False, **self.child("head"))

    def hidden(self, features: Tensor) -> Tensor:
        x = ops.stack(ops.split(features, features.shape[-1] // self.num_bins, -1), -1)
        bypass, its_lag = None, 0
        for number, conv in enumerate(self.convs, 1):
            x = conv(x)
            if number % 2 == 0 and bypass is not None:
                x = x + streaming.catch_up(bypass, its_lag)
            x = ops.relu(x)
            if number % 2 == 0:
                bypass, its_lag = x, streaming.lag()
        return x

    def logits(self, hidden: Tensor, training: bool) -> Tensor:
        return ops.transpose(self.head(hidden), (0, 3, 1, 2))
