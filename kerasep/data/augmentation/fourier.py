"""Long convolutions, arranged for SciPy's transforms, which take four rows in little more time than one."""

import itertools

import numpy as np

_LANES = 4
_BLOCKS = 3  # With its response, a signal then fills the lanes.


def convolved(signals: np.ndarray, responses: np.ndarray, start: int) -> np.ndarray:
    """`(signals, samples)` with `(versions, signals, taps)`: as many samples of each convolution, from `start` on."""
    from scipy import fft

    (count, samples), (versions, _, taps) = signals.shape, responses.shape
    blocks = _BLOCKS if samples > 2 * taps else 1
    step = -(-samples // blocks)
    size = fft.next_fast_len(step + taps, real=True)
    rows = _rows((blocks + versions) * count, size, np.float32)
    pieces = [signals[:, block * step : (block + 1) * step] for block in range(blocks)]
    for place, piece in enumerate([*pieces, *responses]):
        held = rows[place * count : (place + 1) * count]
        held[:, : piece.shape[1]], held[:, piece.shape[1] :] = piece, 0
    spectra = fft.rfft(rows)[: (blocks + versions) * count].reshape(blocks + versions, count, -1)

    used, shape = blocks * versions * count, (blocks, versions, count, -1)
    products = _rows(used, spectra.shape[-1], np.complex64)
    np.multiply(spectra[:blocks, None], spectra[blocks:], out=products[:used].reshape(shape))
    results = fft.irfft(products, size)[:used].reshape(shape)
    for earlier, later in itertools.pairwise(results):
        later[..., : size - step] += earlier[..., step:]
    return np.concatenate([*results[:-1, ..., :step], results[-1]], axis=-1)[..., start : start + samples]


def _rows(count: int, size: int, dtype: type) -> np.ndarray:
    """`count` rows to fill, and zeros up to a whole number of lanes. A lone row that is left over is quicker alone."""
    rows: np.ndarray = np.empty((count + (count % _LANES > 1) * (-count % _LANES), size), dtype)
    rows[count:] = 0
    return rows
