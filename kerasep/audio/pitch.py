"""The pitch of a voice."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kerasep.audio.resampling import resample

SIMILAR_SEMITONES = 4
_RATE = 8000
_WINDOW_LENGTH, _HOP_LENGTH = 256, 128
_SHORTEST_PERIOD, _LONGEST_PERIOD = _RATE // 500, _RATE // 60
_APERIODICITY = 0.2
_MIN_VOICED_FRAMES = 5


def median_pitch(signal: np.ndarray, sample_rate: int) -> float | None:
    """The median pitch in Hz of the loud, voiced frames, by YIN (de Cheveigné and Kawahara, 2002)."""
    mono = resample(signal.reshape(len(signal), -1).mean(axis=1), sample_rate, _RATE).astype(np.float64)
    span = _WINDOW_LENGTH + _LONGEST_PERIOD
    if len(mono) < span:
        return None
    frames = sliding_window_view(mono, span)[::_HOP_LENGTH]
    frames = frames[frames.var(axis=1) > 0.1 * mono.var()]
    size, lags = 2 * _WINDOW_LENGTH, np.arange(1, _LONGEST_PERIOD + 1)
    products = np.fft.irfft(np.fft.rfft(frames[:, :_WINDOW_LENGTH], size).conj() * np.fft.rfft(frames, size))
    summed = np.cumsum(np.square(frames), axis=1)
    shifted_energy = summed[:, lags + _WINDOW_LENGTH - 1] - summed[:, lags - 1]
    difference = products[:, :1] + shifted_energy - 2 * products[:, lags]
    aperiodicity = difference * lags / np.maximum(np.cumsum(difference, axis=1), np.finfo(np.float32).tiny)

    # A frame's period is the bottom of its first deep dip.
    candidates, following = aperiodicity[:, _SHORTEST_PERIOD - 1 : -1], aperiodicity[:, _SHORTEST_PERIOD:]
    dips = (candidates < _APERIODICITY) & (candidates < following)
    periods = _SHORTEST_PERIOD + dips.argmax(axis=1)[dips.any(axis=1)]
    return _RATE / float(np.median(periods)) if len(periods) >= _MIN_VOICED_FRAMES else None
