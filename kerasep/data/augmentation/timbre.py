"""Makes one recording sound like another voice, or like the same voice through another microphone."""

import functools

import numpy as np
from numpy.lib.stride_tricks import as_strided, sliding_window_view

EQUALISER_POINTS = 8
_FADE_SECONDS = 0.004  # by which a frame overlaps each neighbour
_FADES_A_FRAME = 8
_FRAMES_AT_ONCE = 16  # Fills the transform's vectors, and keeps each product under the size at which BLAS uses threads.
_FRAMES_IN_A_SPECTRUM = 128  # The loudest 4 s hold nearly all of the power.
_ENVELOPE_SECONDS = 0.0016  # Shorter than any pitch period, so that the envelope holds no harmonics.
_LARGEST_CHANGE = 2.0  # nepers, 17 dB: a band that is empty must not be raised to its neighbour's level
_LOWEST_POINT_HERTZ = 60.0
_NEPERS_PER_DB = np.log(10) / 20


def recoloured(signals: np.ndarray, sample_rate: int, gains_db: np.ndarray, formant_shift: float) -> np.ndarray:
    """Filters without delay, and leaves the pitch as it is.

    Args:
        signals: `(versions, samples, channels)`. All get the same filter, which follows the first one's formants.
        sample_rate: In hertz.
        gains_db: The equaliser, at frequencies that are evenly spaced in octaves up to half the rate.
        formant_shift: The factor on the frequencies of the spectral envelope.
    """
    from scipy import fft

    versions, samples, channels = signals.shape
    fade = fft.next_fast_len(max(2, round(_FADE_SECONDS * sample_rate)), real=True)
    hop, window = (_FADES_A_FRAME - 1) * fade, _window(fade)
    count = -(-(samples + fade) // hop)
    padded = np.zeros((versions, channels, (count + 1) * hop), np.float32)
    padded[..., fade : fade + samples] = signals.swapaxes(1, 2)
    hops = padded.reshape(versions, channels, count + 1, hop)
    # In a conversation most frames are silent, and stay so.
    sounding = (hops != 0).any(axis=(0, 1, 3))
    chosen = np.flatnonzero(sounding[:-1] | sounding[1:])
    chosen = np.append(chosen, chosen[-1:].repeat(-len(chosen) % _FRAMES_AT_ONCE))
    if not len(chosen):
        return signals.copy()
    frames = as_strided(hops, (versions, channels, count, hop + fade), hops.strides)[:, :, chosen]
    frames *= window
    spectra = fft.rfft(frames)
    change = _equaliser(gains_db, spectra.shape[-1], sample_rate)
    if formant_shift != 1:
        equaliser, change = change, _envelope_change(spectra[0], formant_shift, sample_rate)
        change += equaliser
    spectra *= np.exp(change, out=change)
    frames = fft.irfft(spectra, overwrite_x=True)
    frames *= window
    hops[:, :, chosen] = frames[..., :hop]
    hops[:, :, chosen + 1, :fade] += frames[..., hop:]
    return padded[..., fade : fade + samples].swapaxes(1, 2)


def long_term_spectrum(signal: np.ndarray, sample_rate: int, points: int) -> np.ndarray:
    """Of `(samples, channels)`, in dB against its power, at so many of an equaliser's frequencies."""
    from scipy import fft

    length = min(fft.next_fast_len(round(_FADE_SECONDS * _FADES_A_FRAME * sample_rate), real=True), len(signal))
    frames = sliding_window_view(signal, length, axis=0)[::length]
    loud_first = np.argsort(-np.einsum("fct,fct->f", frames, frames))
    spectra = fft.rfft(frames[loud_first[:_FRAMES_IN_A_SPECTRUM]] * np.hanning(length + 2)[1:-1].astype(np.float32))
    powers = np.square(np.abs(spectra)).mean(axis=(0, 1))
    powers = powers + 1e-7 * powers.max() + 1e-30
    return 10 * np.log10(powers @ _bands(len(powers), points, sample_rate) / powers.mean())


@functools.cache
def _bands(bins: int, points: int, sample_rate: int) -> np.ndarray:
    octaves, centres = _octaves(bins, points, sample_rate)
    near = np.exp(-np.square((octaves[:, None] - centres) / (centres[1] - centres[0]))) + 1e-12
    return near / near.sum(axis=0)


@functools.cache
def _window(fade: int) -> np.ndarray:
    """Its squares add up to one. A flat top takes little more than half the frames that half overlap does."""
    rise = np.sin(np.pi / 2 * (np.arange(fade) + 0.5) / fade)
    return np.concatenate([rise, np.ones((_FADES_A_FRAME - 2) * fade), rise[::-1]], dtype=np.float32)


def _equaliser(gains_db: np.ndarray, bins: int, sample_rate: int) -> np.ndarray:
    return (np.interp(*_octaves(bins, len(gains_db), sample_rate), gains_db) * _NEPERS_PER_DB).astype(np.float32)


@functools.cache
def _octaves(bins: int, points: int, sample_rate: int) -> tuple[np.ndarray, np.ndarray]:
    octaves = np.log2(np.maximum(np.linspace(0, sample_rate / 2, bins), 1))
    return octaves, np.linspace(np.log2(min(_LOWEST_POINT_HERTZ, sample_rate / 64)), octaves[-1], points)


def _envelope_change(spectra: np.ndarray, shift: float, sample_rate: int) -> np.ndarray:
    """For `(channels, frames, bins)`, the logarithm of the shifted envelope over the present one, `(frames, bins)`."""
    bins = spectra.shape[-1]
    cosines, analysis = _cepstral_basis(bins, max(2, round(_ENVELOPE_SECONDS * sample_rate)))
    shifted = _cosines(np.minimum(np.arange(bins) / ((bins - 1) * shift), 1), len(cosines))
    magnitudes = functools.reduce(np.add, np.abs(spectra))
    magnitudes += 1e-4 * magnitudes.max() + 1e-20
    cepstra = np.log(magnitudes, out=magnitudes).reshape(-1, _FRAMES_AT_ONCE, bins) @ analysis
    change = (cepstra @ (shifted - cosines)).reshape(-1, bins)
    return np.clip(change, -_LARGEST_CHANGE, _LARGEST_CHANGE, out=change)


@functools.cache
def _cepstral_basis(bins: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    cosines = _cosines(np.linspace(0, 1, bins), order)
    return cosines, np.ascontiguousarray(np.linalg.pinv(cosines))


def _cosines(frequencies: np.ndarray, order: int) -> np.ndarray:
    return np.cos(np.arange(order, dtype=np.float32)[:, None] * (np.pi * frequencies).astype(np.float32))
