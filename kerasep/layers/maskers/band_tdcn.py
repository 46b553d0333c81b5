"""A TDCN over whole frames, beside a grid of bands that share their weights."""

from typing import Any

import keras

from kerasep.errors import SettingError
from kerasep.layers.base import register
from kerasep.layers.blocks.band_blocks import BandMerge, Bands, BandSplit, Exchange, GridBlock, scaled, unit_rms
from kerasep.layers.blocks.clip_memory import ClipMemory, FadingMemory
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.blocks.tdcn_block import TDCNBlock
from kerasep.layers.maskers.masker import Context, Masker
from kerasep.layers.tensors import Shape, Tensor, reshape, shape_of

_GRID_DILATIONS = 4
_FULL_BAND_DILATIONS = 6


@register
class BandTDCN(Masker):
    """Two paths that exchange what they find in every repeat.

    The grid has a short vector for each band of each frame. Its convolutions are the same in every band, so it learns
    once how to pull two close harmonics apart. The full-band path has one long vector for each frame. It follows pitch
    and timbre through dilated convolutions, and holds each voice through a memory of the whole clip.

    Args:
        num_repeats: The number of repeats.
        bands: `(width, count)` for each group of equal bands, from the lowest bin up. They must add up to the basis's
            bins. The default suits an STFT of 512 samples. With None there is no grid, and any basis suits.
        band_size: The grid's width.
        band_hidden_size: The width inside its blocks.
        exchange_size: The values for each band that pass between the paths.
        num_blocks: The full-band blocks in a repeat.
        bottleneck_size: The full-band path's width.
        hidden_size: The width inside its blocks.
        memory_heads: The heads of the memory, which every repeat but the first has. With 0 there is none.
        causal: Whether no frame reads a later one, so that a model can stream.
        memory_frames: With `causal`, the frames in which the memory fades by a factor of e. With None it has no memory.
        **kwargs: `Masker`'s arguments.

    Example:
        >>> keras.ops.shape(BandTDCN(num_repeats=1)(keras.ops.ones((1, 50, 257))))
        (1, 2, 50, 257)

    References: Luo and Yu, "Music source separation with band-split RNN", 2022. Saijo et al., "TF-Locoformer", 2024.
    """

    def __init__(
        self,
        num_repeats: int = 4,
        bands: Bands | None = ((4, 12), (8, 4), (16, 3), (43, 3)),
        band_size: int = 48,
        band_hidden_size: int = 48,
        exchange_size: int = 8,
        num_blocks: int = 3,
        bottleneck_size: int = 128,
        hidden_size: int = 256,
        memory_heads: int = 4,
        causal: bool = False,
        memory_frames: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if min(num_repeats, band_size, band_hidden_size, exchange_size, num_blocks, bottleneck_size, hidden_size) < 1:
            raise SettingError("BandTDCN's counts and sizes must be positive.")
        if memory_heads < 0 or bottleneck_size % (memory_heads or 1):
            raise SettingError("BandTDCN.memory_heads must be 0, or divide bottleneck_size.")
        if bands and not all(isinstance(group, list | tuple) and len(group) == 2 and min(group) > 0 for group in bands):
            raise SettingError(f"BandTDCN.bands must list pairs (width, count) of positive numbers, not {bands!r}.")
        if memory_frames is not None and (memory_frames < 1 or not causal):
            raise SettingError("BandTDCN.memory_frames must be positive, and needs causal=True.")
        self.num_repeats = num_repeats
        self.bands = bands
        self.band_size = band_size
        self.band_hidden_size = band_hidden_size
        self.exchange_size = exchange_size
        self.num_blocks = num_blocks
        self.bottleneck_size = bottleneck_size
        self.hidden_size = hidden_size
        self.memory_heads = 0 if causal and memory_frames is None else memory_heads
        self.causal = causal
        self.memory_frames = memory_frames

    @property
    def streamable(self) -> bool:
        return self.causal

    def context(self) -> Context | None:
        if self.memory_heads and self.num_repeats > 1:
            return None
        reach = sum(2 ** (block % _FULL_BAND_DILATIONS) for block in range(self.num_repeats * self.num_blocks))
        reach += sum(2 ** (repeat % _GRID_DILATIONS) for repeat in range(self.num_repeats if self.bands else 0))
        return (2 * reach, 0) if self.causal else (reach, reach)

    def build(self, input_shape: Shape) -> None:
        self._bins = sum(width * count for width, count in self.bands) if self.bands else input_shape[-1]
        if input_shape[-1] % self._bins or (self.bands and (self.num_bins or 0) % self._bins):
            raise SettingError(
                f"BandTDCN.bands add up to {self._bins} bins, which do not fit {input_shape[-1]} features. "
                "Make them add up to the basis's bins, or set them to None."
            )
        super().build(input_shape)
        repeats = range(self.num_repeats)
        self.bottleneck = Projection(self.bottleneck_size, initializer=scaled(1.0), **self.child("bottleneck"))
        self.blocks = [self._full_band_block(number) for number in range(self.num_repeats * self.num_blocks)]
        self.memories = [self._memory(number) for number in repeats[1:] if self.memory_heads]
        if self.bands:
            size = self.band_hidden_size
            self.split = BandSplit(self.bands, self.band_size, **self.child("split"))
            self.across = [GridBlock(size, 2, **self.child(f"across_{number}")) for number in repeats]
            self.along = [
                GridBlock(size, 1, 2 ** (number % _GRID_DILATIONS), self.causal, **self.child(f"along_{number}"))
                for number in repeats
            ]
            self.ups = [Exchange(self.exchange_size, **self.child(f"up_{number}")) for number in repeats]
            self.downs = [Exchange(self.exchange_size, **self.child(f"down_{number}")) for number in repeats]

    def _memory(self, number: int) -> ClipMemory:
        named = self.child(f"memory_{number}")
        if self.memory_frames is None:
            return ClipMemory(self.memory_heads, **named)
        return FadingMemory(self.memory_heads, self.memory_frames, **named)

    def _full_band_block(self, number: int) -> TDCNBlock:
        return TDCNBlock(
            self.hidden_size,
            dilation=2 ** (number % _FULL_BAND_DILATIONS),
            future=0 if self.causal else None,
            norm="frame",
            pre_norm=True,
            activation="relu",
            use_bias=self.use_bias,
            **self.child(f"block_{number}"),
        )

    def make_head(self) -> keras.layers.Layer:
        if not self.bands:
            return Projection(self.num_masks * self.num_bins, self.use_bias, scaled(0.3), **self.child("head"))
        return BandMerge(self.bands, self.num_masks * self.num_bins // self._bins, **self.child("head"))

    def hidden(self, features: Tensor) -> Tensor:
        # With a grid these are the magnitudes, and phase arrives through the grid. Without one, all the features.
        full = self.bottleneck(features[..., : self._bins])
        if not self.bands:
            for repeat in range(self.num_repeats):
                full = self._full_band(full, repeat)
            return unit_rms(full)
        # The grid's blocks follow the full-band ones, so that the last word on each mask is theirs.
        grid = self.split(features)
        for repeat in range(self.num_repeats):
            full = self._full_band(self.ups[repeat](grid, full), repeat)
            grid = self.along[repeat](self.across[repeat](self.downs[repeat](full, grid)))
        batch, frames, bands, size = shape_of(grid)
        return reshape(unit_rms(grid), [batch, frames, bands * size])

    def _full_band(self, x: Tensor, repeat: int) -> Tensor:
        for block in self.blocks[repeat * self.num_blocks : (repeat + 1) * self.num_blocks]:
            x, _ = block(x)
        return self.memories[repeat - 1](x) if repeat and self.memories else x
