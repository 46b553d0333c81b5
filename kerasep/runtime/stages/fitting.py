"""Fits one piece of a recording to what a model takes, and the model's output to the piece."""

import numpy as np

from kerasep.metadata import Metadata
from kerasep.runtime.stages.spatial import Downmix

_USUAL_PEAKS = (2.0**-8, 2.0**4)
_OFFSET_SECONDS = 0.25  # in less time, a mean cannot be told from the signal
_MOST_OFFSET = 0.2  # of the standard deviation


class Piece:
    """`(samples, channels)` at the model's rate. Ordinary audio with the model's channels reaches it untouched.

    Attributes:
        model_input: `(1, samples[, channels])`, with the model's channels, and its length if that is fixed.
        power: The mean square, without an offset.
    """

    def __init__(self, samples: np.ndarray, metadata: Metadata) -> None:
        self._length = len(samples)
        samples = without_offset(samples, metadata.sample_rate)
        self.power = float(np.einsum("tc,tc->", samples, samples, dtype=np.float64)) / samples.size
        # Models normalise the level themselves, but a float32 power and its epsilon cover only so much.
        peak = float(np.abs(samples).max())
        self._exponent = 0 if _USUAL_PEAKS[0] <= peak <= _USUAL_PEAKS[1] else int(np.frexp(peak)[1])
        samples = np.ldexp(samples, -self._exponent) if self._exponent else samples
        self._downmix = None
        if samples.shape[1] != metadata.channels:
            self._downmix = Downmix(samples, metadata.sample_rate)
            samples = np.repeat(self._downmix.signal[:, None], metadata.channels, axis=1)
        if metadata.samples:  # repeating, unlike zeros, keeps the statistics that the model's norms take
            samples = np.pad(samples, [(0, metadata.samples - len(samples)), (0, 0)], mode="wrap")
        self.model_input = samples[None, :, 0] if metadata.channels == 1 else samples[None]

    def restored(self, sources: np.ndarray) -> np.ndarray:
        """Maps the model's `(1, sources, samples[, channels])` to the piece's `(samples, sources, channels)`."""
        sources = np.atleast_3d(sources[0]).swapaxes(0, 1)[: self._length]
        if self._downmix:
            sources = self._downmix.images(sources.mean(axis=2))
        return np.ldexp(sources, self._exponent) if self._exponent else sources


def without_offset(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    if len(samples) < _OFFSET_SECONDS * sample_rate:
        return samples
    means, spreads = np.transpose([(one.mean(dtype=np.float64), one.std(dtype=np.float64)) for one in samples.T])
    if np.all(np.abs(means) <= _MOST_OFFSET * spreads):
        return samples
    return np.subtract(samples, means, out=np.empty(samples.shape, np.float32))
