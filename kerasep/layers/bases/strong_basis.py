"""The stronger encoder and decoder of the multi-band paper's S1 and S2."""

import math
from typing import Any

from keras import ops

from kerasep.errors import SettingError
from kerasep.layers import streaming
from kerasep.layers.base import register
from kerasep.layers.bases.basis import Basis, convolved, overlap_add
from kerasep.layers.bases.stft_basis import STFTBasis
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.tensors import Shape, Tensor, product, shape_of, split_into, total

_POWER_FLOOR = 1e-12


@register
class StrongBasis(Basis):
    """Encodes with filters of several lengths and a log spectrogram together, and decodes with filters of each length.

    Args:
        num_filters: The coefficients in a frame.
        window_length: The samples in the shortest filters. Each further scale doubles it.
        hop_length: Half the shortest window by default.
        num_scales: The number of filter lengths.
        stft_length: The spectrogram's window. Its hop is a quarter of that.

    Reference: Samuel et al., "Meta-learning extractors for music source separation", 2020.
    """

    streamable = False

    def __init__(
        self,
        num_filters: int = 256,
        window_length: int = 20,
        hop_length: int | None = None,
        num_scales: int = 6,
        stft_length: int = 1024,
        **kwargs: Any,
    ) -> None:
        super().__init__(window_length, hop_length, **kwargs)
        if num_filters >> num_scales == 0 or window_length % 2:
            raise SettingError("StrongBasis needs an even window_length, and at least 2 ** num_scales filters.")
        self.num_filters = num_filters
        self.num_scales = num_scales
        self.stft_length = stft_length

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        lengths = [self.window_length << scale for scale in range(self.num_scales)]
        self._margins = [(length - self.window_length) // 2 for length in lengths]
        self._shares = [self.num_filters >> (scale + 1) for scale in range(self.num_scales)]
        self.analysis = [
            self.add_weight(name=f"analysis_{length}", shape=(length, self.channels, self.num_filters // 4))
            for length in lengths
        ]
        self.stft = STFTBasis(self.stft_length, self.stft_length // 4, window="hann", name="stft")
        self.from_stft = Projection(self.num_filters, **self.child("from_stft"))
        self.merge = Projection(self.num_filters, use_bias=False, **self.child("merge"))
        self.encoding = Projection(self.num_filters, use_bias=False, **self.child("encoding"))
        self.split = Projection(sum(self._shares), use_bias=False, **self.child("split"))
        self.split.build((self.num_filters,))
        self.synthesis = [
            self.add_weight(name=f"synthesis_{length}", shape=(share, length * self.channels))
            for share, length in zip(self._shares, lengths, strict=True)
        ]

    def call(self, waveform: Tensor) -> Tensor:
        streaming.refuse(self, "Train it on an STFTBasis or a LearnedBasis.")
        padded = self._padded(waveform)
        scales = [
            convolved(streaming.pad_time(padded, margin, margin), filters, self.hop_length)
            for margin, filters in zip(self._margins, self.analysis, strict=True)
        ]
        features = ops.concatenate([*scales, self._spectrogram(waveform, shape_of(scales[0])[1])], -1)
        return self.encoding(ops.relu(self.merge(ops.relu(features))))

    def _spectrogram(self, waveform: Tensor, frames: int | Tensor) -> Tensor:
        """The projected log spectrogram, its nearest frame repeated at the filters' frame rate."""
        power = ops.square(self.stft.magnitudes(self.stft(waveform)))
        projected = self.from_stft(ops.log(power + _POWER_FLOOR) / math.log(10))
        centres = ops.arange(frames, dtype="int32") * self.hop_length + (self.window_length // 2 - self.overlap)
        nearest = (centres + self.stft.overlap - (self.stft_length - self.stft.hop_length) // 2) // self.stft.hop_length
        return ops.take(projected, ops.minimum(nearest, shape_of(projected)[1] - 1), axis=1)

    def decode(self, coefficients: Tensor, length: int | Tensor, training: bool = False) -> Tensor:
        shares = split_into(ops.relu(self.split(coefficients, training=training)), self._shares, -1)
        waveforms = []
        for share, filters, margin in zip(shares, self.synthesis, self._margins, strict=True):
            frames = product(streaming.pad_time(share, 0, -(-margin // self.hop_length)), filters)
            waveforms.append(self._unpadded(overlap_add(frames, self.hop_length, self.channels)[:, margin:], length))
        return total(waveforms)
