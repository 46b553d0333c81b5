"""Multi-band masking."""

from typing import Any

import numpy as np
from keras import ops

from kerasep.errors import SettingError
from kerasep.layers import streaming
from kerasep.layers.base import register
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.maskers.masker import Context, Masker
from kerasep.layers.tensors import Shape, Tensor, split_into


@register
class MultiBand(Masker):
    """Splits the features into bands, and gives each band its own copy of a masker.

    Args:
        masker: The pattern for the copies. It is never built itself.
        num_bands: The number of bands.
        full_band: Adds a copy that reads all features, and a linear layer that merges its masks with the bands'.
        **kwargs: `Masker`'s arguments.

    Example:
        >>> keras.ops.shape(MultiBand(TDCN(num_repeats=1, num_blocks=2), num_bands=2)(keras.ops.ones((1, 50, 64))))
        (1, 2, 50, 64)

    Reference: Papantonakis, Garoufis and Maragos, "Multi-band masking for waveform-based singing voice
    separation", 2022.
    """

    def __init__(self, masker: Masker, num_bands: int = 2, full_band: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.masker = masker
        self.num_bands = num_bands
        self.full_band = full_band

    @property
    def streamable(self) -> bool:
        return self.masker.streamable

    def context(self) -> Context | None:
        return self.masker.context()

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        if not 1 <= self.num_bands <= self.num_bins or input_shape[-1] % self.num_bins:
            raise SettingError(f"MultiBand cannot split {self.num_bins} bins into {self.num_bands} bands.")
        self.band_sizes = tuple(len(band) for band in np.array_split(np.arange(self.num_bins), self.num_bands))
        self.bands = [
            self.masker.clone(num_masks=self.num_masks, num_bins=size, **self.child(f"band_{number}"))
            for number, size in enumerate((*self.band_sizes, *[self.num_bins] * self.full_band))
        ]

    def make_head(self) -> Projection | None:
        return Projection(self.num_bins, self.masker.use_bias, **self.child("merge")) if self.full_band else None

    def hidden(self, features: Tensor) -> Tensor:
        """The bands' masks side by side."""
        # An iterative model's later maskers read several signals' features, one after another.
        signals = ops.split(features, features.shape[-1] // self.num_bins, -1)
        by_band = zip(*(split_into(signal, self.band_sizes, -1) for signal in signals), strict=True)
        inputs = [*(ops.concatenate(list(parts), -1) for parts in by_band), *[features] * self.full_band]
        lag = streaming.lag()
        masks = []
        for band, its_input in zip(self.bands, inputs, strict=True):
            streaming.rewind(lag)
            masks.append(band(its_input))
        return ops.concatenate(masks, -1)

    def masks(self, hidden: Tensor, training: bool = False) -> Tensor:
        return self.head(hidden, training=training) if self.full_band else hidden
