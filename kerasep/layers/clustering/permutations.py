"""One-to-one assignments for every frame at once, in operators that TFLite has."""

import itertools

import numpy as np
from keras import ops

from kerasep.errors import SettingError
from kerasep.layers.tensors import Tensor, constant, place_of_largest, product, reshape, shape_of

_MOST = 6


def permutations(size: int) -> np.ndarray:
    """Every order of `size` things: `(size!, size)`."""
    return np.array(list(itertools.permutations(range(size))), np.int32)


def assignments(scores: Tensor, soft: bool = False) -> Tensor:
    """For `(batch, frames, n, n)` scores, the permutation matrices with the highest totals.

    With `soft`, the mean of all permutation matrices, weighted by the softmax of their totals.
    """
    batch, frames, count, _ = shape_of(scores)
    if count > _MOST:
        raise SettingError(f"Trying every order in every frame works for up to {_MOST} sources, not {count}.")
    orders = constant(np.eye(count)[permutations(count)].reshape(-1, count * count))
    totals = product(reshape(scores, [batch, frames, count * count]), ops.transpose(orders))
    chosen = ops.softmax(totals) if soft else one_hot_of_largest(totals)
    return reshape(product(chosen, orders), [batch, frames, count, count])


def one_hot_of_largest(scores: Tensor) -> Tensor:
    largest = ops.expand_dims(place_of_largest(scores, -1), -1)
    return ops.cast(ops.equal(largest, ops.arange(scores.shape[-1], dtype="int32")), scores.dtype)
