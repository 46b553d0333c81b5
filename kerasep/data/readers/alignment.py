"""Finds where, and how loud, a clean recording is within its noisy version."""

from typing import NamedTuple

import numpy as np

_EXCERPT_SECONDS = 10
_SEARCH_SECONDS = 60
_NEIGHBOURHOOD_SECONDS = 0.25
_DISTINCT = 9.0  # a peak over the RMS of its neighbourhood; unrelated speech reaches 8
_WHITENING_FLOOR = 1e-3
_PLAINLY_THERE = 0.05  # how far the gain at lag 0 may be from 1 without a search
_AUDIBLE = 0.1  # of the noisy recording's energy
_LEAK = 0.05  # of the noise's energy: more of the clean signal than chance leaves in it


class Alignment(NamedTuple):
    """`noisy[n]` is `gain * clean[n - lag]` and noise."""

    lag: int
    gain: float
    sample_rate: int


def align(clean: np.ndarray, noisy: np.ndarray, sample_rate: int) -> Alignment | None:
    """For two signals `(samples,)`. None if the clean one is nowhere in the noisy one."""
    clean, noisy = (signal - signal.mean(dtype=np.float64) for signal in (clean, noisy))
    if not clean.any():
        return Alignment(0, 1.0, sample_rate)
    lag, (gain, explained) = 0, _fit(clean, noisy, 0)
    if abs(gain - 1) > _PLAINLY_THERE or explained < max(_fit(clean, noisy, step)[1] for step in (-1, 1)):
        found, distinct = _strongest_lag(clean, noisy, sample_rate)
        if distinct and (there := _fit(clean, noisy, found))[1] >= explained:
            lag, (gain, explained) = found, there
        elif explained <= _AUDIBLE * (noisy @ noisy):
            return None
    clean, noisy = _overlap(clean, noisy, lag)
    noise = noisy - gain * clean
    leak = (gain - 1) ** 2 * (clean @ clean)
    return Alignment(lag, gain if leak > _LEAK * (noise @ noise) + 1e-6 * explained else 1.0, sample_rate)


def _overlap(clean: np.ndarray, noisy: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    clean, noisy = clean[max(0, -lag) :], noisy[max(0, lag) :]
    return clean[: len(noisy)], noisy[: len(clean)]


def _fit(clean: np.ndarray, noisy: np.ndarray, lag: int) -> tuple[float, float]:
    """The gain of least squares, and the energy that it explains."""
    clean, noisy = _overlap(clean, noisy, lag)
    product, energy = float(clean @ noisy), float(clean @ clean)
    return (product / energy, product**2 / energy) if energy else (0.0, 0.0)


def _strongest_lag(clean: np.ndarray, noisy: np.ndarray, sample_rate: int) -> tuple[int, bool]:
    """By cross-correlation with the phase transform (Knapp and Carter, 1976), and whether its peak stands out.

    Excerpts from the start, middle and end of a long recording are looked for in turn, which bounds the memory.
    """
    length, hop = _EXCERPT_SECONDS * sample_rate, (_SEARCH_SECONDS - _EXCERPT_SECONDS) * sample_rate
    spare = max(0, len(clean) - length)
    for first in np.linspace(0, spare, min(9, 1 + -(-spare // length)), dtype=int).tolist():
        peaks = (
            (*_peak(clean[first : first + length], noisy[start : start + hop + length], sample_rate), start)
            for start in range(0, max(1, len(noisy) - length), hop)
        )
        height, lag, start = max(peaks)
        if height > _DISTINCT:
            return lag + start - first, True
    return 0, False


def _peak(clean: np.ndarray, noisy: np.ndarray, sample_rate: int) -> tuple[float, int]:
    from scipy import fft

    size = fft.next_fast_len(len(clean) + len(noisy), real=True)
    cross = fft.rfft(_faded(noisy, sample_rate), size) * fft.rfft(_faded(clean, sample_rate), size).conj()
    magnitudes = np.abs(cross)
    if not magnitudes.any():
        return 0.0, 0
    correlation = np.square(fft.irfft(cross / (magnitudes + _WHITENING_FLOOR * magnitudes.mean()), size))
    best, reach = int(correlation.argmax()), min(round(_NEIGHBOURHOOD_SECONDS * sample_rate), size // 8)
    around = correlation.take(np.arange(best - reach, best + reach + 1), mode="wrap")
    return float(np.sqrt(correlation[best] / around.mean())), best if best < len(noisy) else best - size


def _faded(signal: np.ndarray, sample_rate: int) -> np.ndarray:
    """Whitening would make a click of each abrupt end, and two clicks correlate."""
    faded = signal.astype(np.float32)
    ramp = np.linspace(0, 1, min(sample_rate // 50, len(signal) // 2), dtype=np.float32) ** 2
    faded[: len(ramp)] *= ramp
    faded[len(faded) - len(ramp) :] *= ramp[::-1]
    return faded
