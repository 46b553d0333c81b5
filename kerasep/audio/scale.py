"""Samples on the scale of integers, and their way back to a full scale of 1.

`Separator.separate` gives floats at the level of its input, so an int16 input gives values in the thousands. The level
of a quiet source does not show which scale it is on, so such results are remembered for as long as they live.
"""

import logging
import weakref

import numpy as np

_logger = logging.getLogger(__name__)

_LEAST_INTEGER_PEAK = 2.0**8
_GUESSED_BITS = (16, 32)
_HEADROOM = 2  # a source can peak above its mixture

_remembered: dict[int, tuple[float, float]] = {}  # an array's id: its full scale and its peak


def integer_full_scale(dtype: np.dtype) -> float | None:
    """None for floats, and for 64 bits, which is what Python's own integers become and no recorder's scale."""
    return 2.0 ** (8 * dtype.itemsize - 1) if dtype.kind in "iu" and dtype.itemsize <= 4 else None


def remember(result: np.ndarray, input_dtype: np.dtype) -> None:
    """Notes that `result`, which owns its memory, and all views of it are on the scale of that type."""
    if full_scale := integer_full_scale(input_dtype):
        _remembered[id(result)] = full_scale, peak_of(result)
        weakref.finalize(result, _remembered.pop, id(result), None)


def peak_of(array: np.ndarray) -> float:
    return float(max(array.max(initial=0), -array.min(initial=0)))


def as_unit_floats(array: np.ndarray, origin: object) -> np.ndarray:
    """float32 with a full scale of 1. `origin` names the file in a warning."""
    with np.errstate(over="ignore"):
        floats = array.astype(np.float32, copy=False)
    if full_scale := integer_full_scale(array.dtype):
        return floats / full_scale - (array.dtype.kind == "u")
    owner = array.base if isinstance(array.base, np.ndarray) else array
    if (known := _remembered.get(id(owner))) and known[1] == peak_of(owner):  # unless the user has rescaled it in place
        return floats / known[0]
    peak = peak_of(floats)
    for bits in _GUESSED_BITS:
        if _LEAST_INTEGER_PEAK < peak <= _HEADROOM * 2 ** (bits - 1):
            _logger.warning("%s: its samples peak at %.0f, so they are taken as %d-bit integers.", origin, peak, bits)
            return floats / 2.0 ** (bits - 1)
    return floats
