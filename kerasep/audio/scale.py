"""Brings samples to a full scale of 1."""

import numpy as np

from kerasep.errors import AudioError


def full_scale(dtype: np.dtype) -> float:
    return 2.0 ** (8 * dtype.itemsize - 1) if dtype.kind in "iu" else 1.0


def peak_of(array: np.ndarray) -> float:
    return float(max(array.max(initial=0), -array.min(initial=0)))


def as_floats(array: np.ndarray, origin: object) -> np.ndarray:
    """float32. Floats keep their level, and integers are divided by the full scale of their type, as soundfile does."""
    if array.dtype.kind not in "iu":
        with np.errstate(over="ignore"):
            return array.astype(np.float32, copy=False)
    if array.dtype.itemsize > 4:  # what Python's own integers become, whichever recorder they came from
        raise AudioError(f"{origin}: has 64-bit integers, whose full scale is not known. Give int16, int32 or floats.")
    return array.astype(np.float32) / full_scale(array.dtype) - (array.dtype.kind == "u")
