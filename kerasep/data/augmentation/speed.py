"""Speed perturbation as small matrix products, several times as fast as setting up a resampler for each window."""

import functools
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import as_strided

REACH = 12
_KAISER_BETA = 6.0
_BANDWIDTH = 0.95
_COLUMNS = 32
_ROWS = 16  # Keeps each product under the size at which BLAS wakes its threads, which would take them from training.


def input_length(length: int, speed: float) -> int:
    """How many samples `change_speed` needs to give `length`."""
    if speed == 1:
        return length
    step, kernel = _kernel(speed)
    return -(-length // kernel.shape[1]) * step + 2 * REACH


def change_speed(signal: np.ndarray, length: int, speed: float) -> np.ndarray:
    """Plays `(input_length, channels)` at `speed`: output sample n is the input at `REACH + n * speed`."""
    if speed == 1:
        return signal
    step, kernel = _kernel(speed)
    span, columns = kernel.shape
    rows, channels = -(-length // columns), signal.shape[1]
    frames = np.empty((channels, -(-rows // _ROWS) * _ROWS, span), np.float32)
    frames[:, rows:] = 0
    over_time, over_channels = signal.strides
    frames[:, :rows] = as_strided(signal, (channels, rows, span), (over_channels, step * over_time, over_time))
    return (frames.reshape(-1, _ROWS, span) @ kernel).reshape(channels, -1)[:, :length].T


@functools.cache
def _kernel(speed: float) -> tuple[int, np.ndarray]:
    """A windowed sinc for each output of a frame, `(step + 2 * REACH, outputs)`, and the step between frames."""
    ratio = Fraction(speed).limit_denominator(100)
    repeats = max(1, _COLUMNS // ratio.denominator)
    step, outputs = ratio.numerator * repeats, ratio.denominator * repeats
    distance = np.arange(-REACH, step + REACH)[:, None] - np.arange(outputs) * float(ratio)
    taper = np.i0(_KAISER_BETA * np.sqrt(np.maximum(0, 1 - (distance / REACH) ** 2))) * (np.abs(distance) <= REACH)
    kernel = np.sinc(_BANDWIDTH * min(1, 1 / speed) * distance) * taper
    return step, (kernel / kernel.sum(axis=0)).astype(np.float32)
