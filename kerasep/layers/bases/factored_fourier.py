"""The real Fourier transform as two small matrix products, by Cooley and Tukey's factoring.

TFLite has no inverse FFT, and the two plain matrices for a window of 1,024 would add 8 MB to a file. These add 0.4 MB.
Spectra hold the bins' real parts, then their imaginary parts.
"""

import functools

import numpy as np
from keras import ops

from kerasep.layers.tensors import Tensor, constant, product

_COLUMNS = 16
_ROWS_OF_BINS = _COLUMNS // 2 + 1


def forward(frames: Tensor) -> Tensor:
    """`(count, size)` to `(count, size + 2)`. The size is a multiple of 16."""
    size = frames.shape[-1]
    rows, (first, second) = size // _COLUMNS, _matrices(size)
    x = product(_moved(frames, [rows, _COLUMNS], (0, 2, 1), [-1, rows]), constant(first))
    x = product(_moved(x, [2 * _COLUMNS, rows], (2, 0, 1), [rows, -1, 2 * _COLUMNS]), constant(second))
    x = ops.reshape(ops.transpose(x, (1, 2, 0)), [-1, 2, _ROWS_OF_BINS * rows])
    return ops.reshape(x[:, :, : size // 2 + 1], [-1, size + 2])


def inverse(spectra: Tensor) -> Tensor:
    """The transpose of `forward`, once each bin is weighted for its mirror image."""
    size = spectra.shape[-1] - 2
    rows, (first, second) = size // _COLUMNS, _matrices(size)
    weights = np.r_[1, np.full(size // 2 - 1, 2), 1].astype(np.float32) / size
    x = ops.pad(ops.reshape(spectra, [-1, 2, size // 2 + 1]) * constant(weights), [[0, 0], [0, 0], [0, rows - 1]])
    x = product(
        ops.transpose(ops.reshape(x, [-1, 2 * _ROWS_OF_BINS, rows]), (2, 0, 1)), constant(second.transpose(0, 2, 1))
    )
    x = product(ops.reshape(ops.transpose(x, (1, 2, 0)), [-1, 2 * rows]), constant(first.T))
    return _moved(x, [_COLUMNS, rows], (0, 2, 1), [-1, size])


def _moved(x: Tensor, as_sizes: list[int], order: tuple[int, ...], to_sizes: list[int]) -> Tensor:
    return ops.reshape(ops.transpose(ops.reshape(x, [-1, *as_sizes]), order), to_sizes)


@functools.cache
def _matrices(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The transform down each column, and for each of its outputs the transform along a row, with its twiddles."""
    rows = np.arange(size // _COLUMNS)
    down = np.exp(-2j * np.pi * np.outer(rows, rows) / len(rows))
    bins = rows[:, None, None] + len(rows) * np.arange(_ROWS_OF_BINS)
    along = np.exp(-2j * np.pi * np.arange(_COLUMNS)[:, None] * bins / size)
    of_each_part = np.stack([along, 1j * along], 2).reshape(len(rows), 2 * _COLUMNS, _ROWS_OF_BINS)
    first, second = (np.concatenate([x.real, x.imag], -1).astype(np.float32) for x in (down, of_each_part))
    return first, second
