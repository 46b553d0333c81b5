"""Makes one recording sound like another voice, or like the same voice through another microphone."""

import functools

import numpy as np

from kerasep.audio import spectra
from kerasep.data.mixing.settings import Mixing

_HOP_SECONDS = 0.016
_ENVELOPE_SECONDS = 0.0016  # Shorter than any pitch period, so that the envelope holds no harmonics.
_LARGEST_CHANGE = 2.0  # nepers, 17 dB: a band that is empty must not be raised to its neighbour's level
_EQUALISER_POINTS = 8
_LOWEST_POINT_HERTZ = 60.0
_NEPERS_PER_DB = np.log(10) / 20


def varied(rng: np.random.Generator, signals: np.ndarray, mixing: Mixing, sample_rate: int) -> np.ndarray:
    """`(versions, samples, channels)` under one random equaliser and shift of formants, as `mixing` says."""
    if not mixing.equaliser_db and tuple(mixing.formant_shift) == (1, 1):
        return signals
    gains_db = rng.uniform(-mixing.equaliser_db, mixing.equaliser_db, _EQUALISER_POINTS)
    return recoloured(signals, sample_rate, gains_db, rng.uniform(*mixing.formant_shift))


def recoloured(signals: np.ndarray, sample_rate: int, gains_db: np.ndarray, formant_shift: float) -> np.ndarray:
    """Filters without delay, and leaves the pitch as it is.

    Args:
        signals: `(versions, samples, channels)`. All get the same filter, which follows the first one's formants.
        sample_rate: In hertz.
        gains_db: The equaliser, at frequencies that are evenly spaced in octaves up to half the rate.
        formant_shift: The factor on the frequencies of the spectral envelope.
    """
    hop = max(8, round(_HOP_SECONDS * sample_rate))
    frames = spectra.analyse(signals.transpose(1, 0, 2), 2 * hop)  # (frames, versions, channels, bins)
    change = _equaliser(gains_db, hop + 1, sample_rate)[None]
    if formant_shift != 1:
        change = change + _envelope_change(np.abs(frames[:, 0]).mean(axis=1), formant_shift, sample_rate)
    frames *= np.exp(change)[:, None, None]
    return spectra.synthesise(frames, signals.shape[1]).transpose(1, 0, 2)


def _equaliser(gains_db: np.ndarray, bins: int, sample_rate: int) -> np.ndarray:
    octaves = np.log2(np.maximum(np.linspace(0, sample_rate / 2, bins), 1))
    points = np.linspace(np.log2(min(_LOWEST_POINT_HERTZ, sample_rate / 64)), octaves[-1], len(gains_db))
    return (np.interp(octaves, points, gains_db) * _NEPERS_PER_DB).astype(np.float32)


def _envelope_change(magnitudes: np.ndarray, shift: float, sample_rate: int) -> np.ndarray:
    """The logarithm of the shifted envelope over the present one, `(frames, bins)`."""
    bins = magnitudes.shape[-1]
    cosines, analysis = _cepstral_basis(bins, max(2, round(_ENVELOPE_SECONDS * sample_rate)))
    shifted = _cosines(np.minimum(np.linspace(0, 1, bins) / shift, 1), len(cosines))
    cepstra = np.log(magnitudes + 1e-4 * magnitudes.max() + 1e-20) @ analysis
    return np.clip(cepstra @ (shifted - cosines), -_LARGEST_CHANGE, _LARGEST_CHANGE)


@functools.cache
def _cepstral_basis(bins: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    cosines = _cosines(np.linspace(0, 1, bins), order)
    return cosines, np.linalg.pinv(cosines)


def _cosines(frequencies: np.ndarray, order: int) -> np.ndarray:
    return np.cos(np.outer(np.pi * np.arange(order), frequencies).astype(np.float32))
