"""SDR, SIR and SAR as in mir_eval's `bss_eval_sources`, from correlations alone.

The three ratios need only the energy of each estimate's projection onto delayed copies of the references. That is a
quadratic form in their correlations, so no filter is applied and one factorisation serves all estimates.

fast-bss-eval 0.1.4 gives the same SDR to 1e-12 dB. It is not used, because it took 4.7 times as long on 12 pairs of
talkers, raises for a silent or repeated reference, and on NumPy 2 cannot keep a given order of sources.

References: Vincent et al., "Performance measurement in blind audio source separation", 2006; Scheibler, "SDR - medium
rare with fast computations", 2022.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg

from kerasep.evaluation.decibels import ratio_db

FILTER_LENGTH = 512
_FFT_LENGTH = 4096
_BLOCK_LENGTH = _FFT_LENGTH - FILTER_LENGTH
_LOADINGS = (0.0, 1e-13, 1e-11, 1e-9)


def bss_eval(references: np.ndarray, estimates: np.ndarray, *, sdr_only: bool = False) -> dict[str, np.ndarray]:
    """Scores every estimate against every reference.

    Args:
        references: `(references, samples[, channels])`. Each channel is projected alone, and the energies are summed.
        estimates: `(estimates, samples[, channels])`.
        sdr_only: Leaves out SIR and SAR, whose cost grows with the cube of the number of references.

    Returns:
        "sdr", "sir" and "sar" in dB, each `(references, estimates)`.
    """
    references, estimates = np.atleast_3d(references), np.atleast_3d(estimates)
    count = len(references)
    total, explained = np.zeros((2, len(estimates)))
    target = np.zeros((count, len(estimates)))
    for channel in range(references.shape[2]):
        signals = np.concatenate([references[..., channel], estimates[..., channel]], dtype=np.float64)
        energies = np.einsum("st,st->s", signals, signals)
        sounding = np.flatnonzero(energies[:count])
        signals[sounding] /= np.sqrt(energies[sounding, None])
        lags = _correlate(signals[:count], signals)
        total += energies[count:]
        for source in sounding:
            target[source] += _projected_energy(lags, np.array([source]))
        if len(sounding) and not sdr_only:
            explained += _projected_energy(lags, sounding)
    scores = {"sdr": ratio_db(target, total - target)}
    if not sdr_only:
        scores["sir"] = ratio_db(target, explained - target)
        scores["sar"] = np.broadcast_to(ratio_db(explained, total - explained), target.shape)
    return scores


def _correlate(early: np.ndarray, late: np.ndarray) -> np.ndarray:
    """`[i, j, lag]` is the sum over t of `early[i, t] * late[j, t + lag]`. Short FFTs suffice for so few lags."""
    padding = -early.shape[1] % _BLOCK_LENGTH
    blocks = np.pad(early, ((0, 0), (0, padding))).reshape(len(early), -1, _BLOCK_LENGTH)
    padded = np.pad(late, ((0, 0), (0, padding + FILTER_LENGTH)))
    overlapping = sliding_window_view(padded, _FFT_LENGTH, axis=1)[:, ::_BLOCK_LENGTH]
    spectra = np.einsum("ibf,jbf->ijf", fft.rfft(blocks, _FFT_LENGTH).conj(), fft.rfft(overlapping))
    return fft.irfft(spectra)[..., :FILTER_LENGTH]


def _projected_energy(lags: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """The energy of each estimate within the span of the delayed copies of `sources`."""
    cross = lags[sources, len(lags) :].transpose(0, 2, 1).reshape(len(sources) * FILTER_LENGTH, -1)
    # Pure tones and repeated references make the matrix singular. A little on its diagonal mends that.
    for loading in _LOADINGS:
        factor, failed = linalg.lapack.dpotrf(_gram(lags, sources, loading), lower=True, clean=False, overwrite_a=True)
        if not failed:
            break
    return np.square(linalg.solve_triangular(factor, cross, lower=True, check_finite=False)).sum(axis=0)


def _gram(lags: np.ndarray, sources: np.ndarray, loading: float) -> np.ndarray:
    """The lower blocks of the inner products of the delayed copies, in the order that LAPACK takes without a copy."""
    gram = np.zeros((len(sources), FILTER_LENGTH, len(sources), FILTER_LENGTH))
    for row, first in enumerate(sources):
        for column, second in enumerate(sources[row:], start=row):
            diagonals = np.concatenate([lags[first, second, :0:-1], lags[second, first]])
            gram[row, :, column] = sliding_window_view(diagonals, FILTER_LENGTH)[::-1]
    square = gram.reshape(len(sources) * FILTER_LENGTH, -1)
    square.flat[:: len(square) + 1] += loading
    return square.T
