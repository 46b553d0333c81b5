"""Speed perturbation as small matrix products, several times as fast as setting up a resampler for each window."""

import functools
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import as_strided

REACH = 12
_KAISER_BETA = 6.0
_BANDWIDTH = 0.95
_COLUMNS = 16
_INPUT_UNIT = 32  # A window is read for a whole number of about so many outputs.
_PERIOD = 128  # A period's input is then longer than a band's, so that BLAS can read the rows where they lie.
_ROWS = 128  # Keeps each product under the size at which BLAS wakes its threads, which would take them from training.


def input_length(length: int, speed: float) -> int:
    """How many samples `change_speed` needs to give `length`."""
    if speed == 1:
        return length
    step, outputs = _period(speed, _INPUT_UNIT)
    return -(-length // outputs) * step + 2 * REACH


def change_speed(signal: np.ndarray, length: int, speed: float) -> np.ndarray:
    """Plays `(input_length, channels)` at `speed`: output sample n is the input at `REACH + n * speed`."""
    if speed == 1:
        return signal
    step, outputs = _period(speed, _PERIOD)
    groups, channels = -(-length // (outputs * _ROWS)), signal.shape[1]
    padded = np.zeros((channels, max(len(signal), groups * _ROWS * step + 2 * REACH)), np.float32)
    padded[:, : len(signal)] = signal.T
    over_channels, over_time = padded.strides
    strides = (over_channels, _ROWS * step * over_time, step * over_time, over_time)
    periods = as_strided(padded, (channels, groups, _ROWS, step + 2 * REACH), strides)
    result = np.empty((channels, groups, _ROWS, outputs), np.float32)
    for inputs, columns, kernel in _bands(speed):
        np.matmul(periods[..., inputs], kernel, out=result[..., columns])
    return result.reshape(channels, -1)[:, :length].T


@functools.cache
def _period(speed: float, about: int) -> tuple[int, int]:
    """Whole numbers of inputs and of outputs after which the filters repeat."""
    ratio = Fraction(speed).limit_denominator(100)
    repeats = max(1, about // ratio.denominator)
    return ratio.numerator * repeats, ratio.denominator * repeats


@functools.cache
def _bands(speed: float) -> list[tuple[slice, slice, np.ndarray]]:
    """A windowed sinc for each output of a period. The matrix is cut into bands, which leave out most of its zeros."""
    step, outputs = _period(speed, _PERIOD)
    distance = np.arange(-REACH, step + REACH)[:, None] - np.arange(outputs) * (step / outputs)
    taper = np.i0(_KAISER_BETA * np.sqrt(np.maximum(0, 1 - (distance / REACH) ** 2))) * (np.abs(distance) <= REACH)
    kernel = np.sinc(_BANDWIDTH * min(1, 1 / speed) * distance) * taper
    kernel /= kernel.sum(axis=0)
    bands = []
    for first in range(0, outputs, _COLUMNS):
        columns = slice(first, first + _COLUMNS)
        used = np.flatnonzero(kernel[:, columns].any(axis=1))
        inputs = slice(used[0], used[-1] + 1)
        bands.append((inputs, columns, kernel[inputs, columns].astype(np.float32)))
    return bands
