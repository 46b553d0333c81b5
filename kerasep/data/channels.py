"""Brings signals to a number of channels."""

import numpy as np

from kerasep import audio
from kerasep.errors import DataError
from kerasep.host.files import PathLike

_CANCELLED = 0.1


def to_channels(signal: np.ndarray, channels: int, name: object = "a recording") -> np.ndarray:
    """Maps `(..., samples, any channels)` to `(..., samples, channels)` by the same rule at all times."""
    present = signal.shape[-1]
    if present == channels:
        return signal
    if channels == 1:
        return signal.mean(axis=-1, keepdims=True)
    if present == 1:
        return np.repeat(signal, channels, axis=-1)
    if present < channels:
        raise DataError(f"{name}: has {present} channels, and {channels} are needed. Give mono or {channels} channels.")
    return signal[..., :channels]


def read_mono(path: PathLike, sample_rate: int) -> np.ndarray:
    """The mean of a file's channels, `(samples,)`, at this rate."""
    signal, rate = audio.read(path)
    return audio.resample(signal.mean(axis=1), rate, sample_rate)


def mono_weights(covariance: np.ndarray) -> np.ndarray:
    """Weights `(channels, 1)` for a downmix: the mean, or the loudest channel where the mean would cancel."""
    count = len(covariance)
    if covariance.mean() >= _CANCELLED * np.trace(covariance) / count:
        return np.full((count, 1), 1 / count, np.float32)
    return np.eye(count, dtype=np.float32)[:, [int(np.argmax(np.diag(covariance)))]]


def with_channel_axis(signal: np.ndarray, rank: int) -> np.ndarray:
    """Adds the channel axis to a mono signal, for `rank` axes in all."""
    return signal if signal.ndim == rank else signal[..., None]


def without_mono_axis(signal: np.ndarray) -> np.ndarray:
    """Drops the channel axis if there is one channel."""
    return signal[..., 0] if signal.shape[-1] == 1 else signal
