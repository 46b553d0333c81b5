"""A signal that can be gone through more than once, whether it lies in memory or in a file."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from kerasep.audio import Reader, limits, scale
from kerasep.audio.resampling import resample_blocks
from kerasep.audio.source import Source
from kerasep.errors import AudioError
from kerasep.metadata import MAX_CHANNELS

_BLOCK_SAMPLES = 2**16


@dataclasses.dataclass(frozen=True)
class Recording:
    """`blocks()` starts a pass over float32 blocks of `(samples, channels)`. `expected_samples` may be an estimate."""

    name: str
    sample_rate: int
    channels: int
    expected_samples: int
    blocks: Callable[[], Iterator[np.ndarray]]

    @classmethod
    def from_array(cls, audio: np.ndarray, sample_rate: int, name: str = "the audio") -> "Recording":
        samples = as_samples(audio, name)

        def blocks() -> Iterator[np.ndarray]:
            return (samples[start : start + _BLOCK_SAMPLES] for start in range(0, len(samples), _BLOCK_SAMPLES))

        return cls(name, limits.check_sample_rate(sample_rate, name), samples.shape[1], len(samples), blocks)

    @classmethod
    def from_file(cls, source: Source, track: int | None = None) -> "Recording":
        def blocks() -> Iterator[np.ndarray]:
            with Reader(source, track=track) as reader:
                yield from reader

        with Reader(source, track=track) as header:
            return cls(source.name, header.sample_rate, header.channels, header.expected_samples, blocks)

    def at_rate(self, sample_rate: int) -> Iterator[np.ndarray]:
        return resample_blocks(self.blocks(), self.sample_rate, sample_rate)


def as_samples(audio: np.ndarray, name: str) -> np.ndarray:
    """Checks a user's `(samples[, channels])` and returns float32 `(samples, channels)` with a full scale of 1."""
    try:
        array = np.asarray(audio)
    except ValueError:
        raise AudioError(f"{name}: must be an array of real numbers, with rows of one length.") from None
    if array.dtype.kind not in "fiu":
        raise AudioError(
            f"{name}: must be an array of real numbers, not {array.dtype}. kerasep.audio.read opens files."
        )
    if array.ndim not in (1, 2) or (array.ndim == 2 and not 1 <= array.shape[1] <= MAX_CHANNELS):
        raise AudioError(
            f"{name}: must have the shape (samples,) or (samples, channels), with at most {MAX_CHANNELS} channels, "
            f"not {array.shape}." + (" Transpose it." if array.ndim == 2 and 0 < len(array) <= MAX_CHANNELS else "")
        )
    array = scale.as_floats(array, name)
    if not np.isfinite(array).all():
        raise AudioError(f"{name}: has NaN or infinite samples. Replace them, for instance with numpy.nan_to_num.")
    return array[:, None] if array.ndim == 1 else array
