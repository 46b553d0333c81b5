"""The pitch of a voice, as that of the comb of harmonics that fits its spectrum best."""

import functools

import numpy as np

from kerasep.audio import spectra

SIMILAR_SEMITONES = 4
FRAME_SECONDS = 0.064
CANDIDATES = np.geomspace(60.0, 480.0, 108)  # Hz, a third of a semitone apart

_HIGHEST_HARMONIC = 3000
_MIN_VOICED_FRAMES = 3


def estimate(power: np.ndarray, sample_rate: int) -> tuple[np.ndarray, np.ndarray]:
    """For `(..., bins)` power spectra, the index into `CANDIDATES`, and how clearly the frame is voiced, up to 1."""
    combs = _combs(2 * (power.shape[-1] - 1), sample_rate)
    heard = power[..., : len(combs)].reshape(-1, len(combs))
    compressed = np.sqrt(np.sqrt(heard / (heard.max(axis=1, keepdims=True) + 1e-30)))
    salience = (compressed @ combs / (compressed @ np.abs(combs) + 1e-10)).reshape(*power.shape[:-1], -1)
    return salience.argmax(axis=-1), np.clip(6 * salience.max(axis=-1) - 0.5, 0, 1)


def median_pitch(signal: np.ndarray, sample_rate: int) -> float | None:
    """The median pitch in Hz of the loud, voiced frames."""
    mono = signal.reshape(len(signal), -1).mean(axis=1)
    power = spectra.power(spectra.analyse(mono - mono.mean(), spectra.frame_length(sample_rate, FRAME_SECONDS)))
    loudness = power.sum(axis=1)
    candidates, voicing = estimate(power, sample_rate)
    voiced = candidates[(voicing == 1) & (loudness > 0.1 * loudness.mean())]
    return float(np.median(CANDIDATES[voiced])) if len(voiced) >= _MIN_VOICED_FRAMES else None


@functools.cache
def _combs(length: int, sample_rate: int) -> np.ndarray:
    """`(bins, candidates)`: positive at each harmonic, and negative between them."""
    hertz = np.fft.rfftfreq(length, 1 / sample_rate)[:, None]
    hertz = hertz[hertz[:, 0] < _HIGHEST_HARMONIC]
    harmonic = hertz / CANDIDATES
    return (np.cos(2 * np.pi * harmonic) * (harmonic > 0.25) * np.exp(-hertz / 1000)).astype(np.float32)
