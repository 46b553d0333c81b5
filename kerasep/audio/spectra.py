"""A short-time Fourier transform in NumPy, at half overlap. `scipy.signal` is too slow to import."""

import numpy as np


def frame_length(sample_rate: int, seconds: float) -> int:
    """The power of two nearest to `seconds`."""
    return max(16, 2 ** round(np.log2(sample_rate * seconds)))


def analyse(signal: np.ndarray, length: int) -> np.ndarray:
    """`(samples, ...)` to `(frames, ..., bins)`. Frame n is centred on sample `n * length / 2`."""
    hop = length // 2
    padded = np.zeros((*signal.shape[1:], len(signal) + 2 * hop + -len(signal) % hop), np.float32)
    padded[..., hop : hop + len(signal)] = np.moveaxis(signal, 0, -1)  # each frame is then contiguous
    frames = np.lib.stride_tricks.sliding_window_view(padded, length, axis=-1)[..., ::hop, :]
    # With the default norm, NumPy computes in float64.
    return np.moveaxis(np.fft.rfft(frames * _window(length), norm="ortho"), -2, 0)


def synthesise(spectra: np.ndarray, samples: int) -> np.ndarray:
    """The inverse of `analyse`."""
    frames = np.fft.irfft(spectra, norm="ortho")
    frames *= _window(frames.shape[-1])
    first_halves, second_halves = np.split(frames, 2, axis=-1)
    hops = np.moveaxis(second_halves[:-1] + first_halves[1:], -1, 1)
    return hops.reshape(-1, *hops.shape[2:])[:samples]


def power(spectra: np.ndarray) -> np.ndarray:
    return spectra.real**2 + spectra.imag**2


def _window(length: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(length, dtype=np.float32) + 0.5) / length)
