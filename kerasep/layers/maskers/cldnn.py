"""The convolutional, LSTM and dense masker of the universal sound separation paper."""

from collections.abc import Sequence
from typing import Any

from keras import ops

from kerasep.layers.base import register
from kerasep.layers.blocks.convolutions import SpectrogramConv
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.maskers.masker import Masker
from kerasep.layers.maskers.recurrent import BiLSTM
from kerasep.layers.tensors import Shape, Tensor, reshape, shape_of


@register
class CLDNN(Masker):
    """Dilated 2-D convolutions, a bidirectional LSTM and two dense layers, the second being the head.

    The convolutions are 1×7, 7×1, a run that is dilated in time, and a run that is dilated along both axes.

    Args:
        filters: The channels of each convolution but the last.
        last_filters: The channels of the last, which the LSTM reads for every bin.
        kernel_size: The side of the dilated kernels.
        dilations: The dilations of each run.
        units: The size of each direction of the LSTM.
        dense_size: The width of the first dense layer.
        **kwargs: `Masker`'s arguments.

    Reference: Kavalerov et al., "Universal sound separation", 2019.
    """

    def __init__(
        self,
        filters: int = 32,
        last_filters: int = 8,
        kernel_size: int = 5,
        dilations: Sequence[int] = (1, 2, 4, 8, 16, 32),
        units: int = 400,
        dense_size: int = 600,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.filters = filters
        self.last_filters = last_filters
        self.kernel_size = kernel_size
        self.dilations = tuple(dilations)
        self.units = units
        self.dense_size = dense_size

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        side = self.kernel_size
        plan = [(1, 7, 1, 1), (7, 1, 1, 1)]
        plan += [(side, side, dilation, 1) for dilation in self.dilations]
        plan += [(side, side, dilation, dilation) for dilation in self.dilations]
        self.convs = [
            SpectrogramConv(
                self.filters if number < len(plan) else self.last_filters,
                kernel_size=frames,
                kernel_bins=bins,
                dilation=dilation,
                bin_dilation=bin_dilation,
                **self.child(f"conv_{number}"),
            )
            for number, (frames, bins, dilation, bin_dilation) in enumerate(plan, 1)
        ]
        self.lstm = BiLSTM(self.units, **self.child("lstm"))
        self.dense = Projection(self.dense_size, **self.child("dense"))

    def hidden(self, features: Tensor) -> Tensor:
        x = ops.expand_dims(features, -1)
        for conv in self.convs:
            x = ops.relu(conv(x))
        batch, frames, bins, filters = shape_of(x)
        return ops.relu(self.dense(self.lstm(reshape(x, [batch, frames, bins * filters]))))
