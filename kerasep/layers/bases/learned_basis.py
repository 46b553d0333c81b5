"""Conv-TasNet's learned basis."""

from typing import Any

import keras
import numpy as np
from keras import ops

from kerasep.errors import check_choice
from kerasep.layers import streaming
from kerasep.layers.base import register
from kerasep.layers.bases.basis import Basis, convolved, overlap_add
from kerasep.layers.tensors import Shape, Tensor, product, reshape, shape_of

_SPECTRUM_LENGTH = 1024


@register
class LearnedBasis(Basis):
    """A strided convolution, and a transposed one that leads back.

    Args:
        num_filters: The coefficients in a frame.
        window_length: The samples in a filter.
        hop_length: Half a window by default.
        activation: `"relu"` or `"linear"`, on the coefficients.
        pad_edges: Whether the first and last samples lie in as many frames as the rest. Without it the first frame
            starts at the first sample, as in Asteroid. Streams need it.
        pad_end: Without `pad_edges`, whether samples that do not fill a last frame get one. Otherwise they come out as
            silence, as in Asteroid and SpeechBrain.

    Example:
        >>> keras.ops.shape(LearnedBasis(64, 16)(keras.ops.ones((1, 800, 1))))
        (1, 101, 64)

    Reference: Luo and Mesgarani, "Conv-TasNet", 2019.
    """

    def __init__(
        self,
        num_filters: int = 512,
        window_length: int = 16,
        hop_length: int | None = None,
        activation: str = "relu",
        pad_edges: bool = True,
        pad_end: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(window_length, hop_length, **kwargs)
        check_choice("LearnedBasis.activation", activation, ("relu", "linear"))
        self.num_filters = num_filters
        self.activation = activation
        self.pad_edges = pad_edges
        self.pad_end = pad_end
        self.streamable = pad_edges

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        shape = (self.window_length, self.channels, self.num_filters)
        deviation = (2 / (self.window_length * (self.channels + self.num_filters))) ** 0.5
        self.analysis, self.synthesis = (
            self.add_weight(name=name, shape=shape, initializer=keras.initializers.RandomNormal(stddev=deviation))
            for name in ("analysis", "synthesis")
        )

    def call(self, waveform: Tensor) -> Tensor:
        coefficients = convolved(self._padded(waveform), self.analysis, self.hop_length)
        return ops.relu(coefficients) if self.activation == "relu" else coefficients

    def decode(self, coefficients: Tensor, length: int | Tensor, training: bool = False) -> Tensor:
        frames = product(coefficients, ops.transpose(ops.reshape(self.synthesis, [-1, self.num_filters])))
        if self.pad_edges:
            return self._unpadded(overlap_add(frames, self.hop_length, self.channels), length)
        with_tail = streaming.pad_time(frames, 0, -(-self.overlap // self.hop_length) + (not self.pad_end))
        return streaming.slice_time(overlap_add(with_tail, self.hop_length, self.channels), 0, length)

    def frequency_responses(self) -> np.ndarray:
        """Each analysis filter's magnitude from 0 Hz to half the sample rate, `(filters, frequencies)`."""
        spectra = np.fft.rfft(self.analysis.numpy(), max(_SPECTRUM_LENGTH, self.window_length), axis=0)
        return np.sqrt(np.mean(np.abs(spectra) ** 2, axis=1)).T

    def sort_filters(self) -> None:
        """Orders the filter pairs by the frequency at which the analysis filter peaks. The round trip is unchanged."""
        order = np.argsort(self.frequency_responses().argmax(axis=1), kind="stable")
        for filters in (self.analysis, self.synthesis):
            filters.assign(filters.numpy()[..., order])

    def _padded(self, waveform: Tensor) -> Tensor:
        if self.pad_edges:
            return super()._padded(waveform)
        streaming.refuse(self, "Train it with pad_edges=True.")
        shortfall = self.window_length - shape_of(waveform)[1]
        larger = max if isinstance(shortfall, int) else ops.maximum
        padded = streaming.pad_time(waveform, 0, larger(self.hop_length - 1 if self.pad_end else 0, shortfall))
        # A computed padding hides the channel count, which TFLite's convolution needs.
        return reshape(padded, [shape_of(waveform)[0], shape_of(padded)[1], self.channels])
