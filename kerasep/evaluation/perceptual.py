"""STOI and PESQ, which judge speech as a listener would. Each is None where the reference holds too little of it."""

import math
import warnings

import numpy as np

from kerasep import audio
from kerasep.evaluation.extras import import_extra

# The ITU's code has room for 50 utterances of 0.4 s with their pauses, and writes past its arrays on more.
_LONGEST_PESQ_SECONDS = 20
_WORST_PESQ = 1.0


def stoi(clean: np.ndarray, other: np.ndarray, sample_rate: int) -> float | None:
    pystoi = import_extra("pystoi", "stoi")
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)  # With too little speech it warns, and makes a value up.
        try:
            return float(pystoi.stoi(clean, other, sample_rate))
        except (RuntimeWarning, ValueError):
            return None


def pesq(clean: np.ndarray, other: np.ndarray, sample_rate: int) -> float | None:
    """Wide-band (P.862.2) at 16 kHz, or narrow-band (P.862.1) at 8 kHz for signals under 16 kHz."""
    library = import_extra("pesq", "pesq")
    rate, band = (16000, "wb") if sample_rate >= 16000 else (8000, "nb")
    signals = np.stack([audio.resample(signal, sample_rate, rate) for signal in (clean, other)])
    scores = []
    for reference, degraded in np.array_split(signals, math.ceil(signals.shape[1] / rate / _LONGEST_PESQ_SECONDS), 1):
        try:
            if reference.any():
                scores.append(library.pesq(rate, reference, degraded, band))
        except library.PesqError:
            continue
        except ValueError:  # Its level alignment divides by the power of a silent output.
            scores.append(_WORST_PESQ)
    return float(np.mean(scores)) if scores else None


MEASURES = {"stoi": stoi, "pesq": pesq}
MODULES = {"stoi": "pystoi", "pesq": "pesq"}
