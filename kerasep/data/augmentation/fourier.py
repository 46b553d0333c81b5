"""Long convolutions, arranged for SciPy's transforms, which take four rows in little more time than one."""

import numpy as np

_LANES = 4
_BLOCKS = 3  # With its response, a signal then fills the lanes.


def zero_rows(count: int, size: int, dtype: type = np.float32) -> np.ndarray:
    """At least `count` rows of zeros. A lone row that is left over is quicker by itself."""
    return np.zeros((count + (count % _LANES > 1) * (-count % _LANES), size), dtype)


def convolved(signals: np.ndarray, responses: np.ndarray, start: int) -> np.ndarray:
    """`(signals, samples)` with `(versions, signals, taps)`: as many samples of each convolution, from `start` on."""
    from scipy import fft

    (count, samples), (versions, _, taps) = signals.shape, responses.shape
    blocks = _BLOCKS if samples > 2 * taps else 1
    step = -(-samples // blocks)
    size = fft.next_fast_len(step + taps, real=True)
    rows = zero_rows((blocks + versions) * count, size)
    for block in range(blocks):
        piece = signals[:, block * step : (block + 1) * step]
        rows[block * count : (block + 1) * count, : piece.shape[1]] = piece
    rows[blocks * count : (blocks + versions) * count, :taps] = responses.reshape(-1, taps)
    spectra = fft.rfft(rows)[: (blocks + versions) * count].reshape(blocks + versions, count, -1)

    used, shape = blocks * versions * count, (blocks, versions, count, -1)
    products = zero_rows(used, spectra.shape[-1], np.complex64)
    np.multiply(spectra[:blocks, None], spectra[blocks:], out=products[:used].reshape(shape))
    result = np.zeros((versions, count, (blocks - 1) * step + size), np.float32)
    for block, piece in enumerate(fft.irfft(products, size)[:used].reshape(shape)):
        result[..., block * step : block * step + size] += piece
    return result[..., start : start + samples]
