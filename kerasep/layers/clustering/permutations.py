"""One-to-one assignments for every frame at once, in operators that TFLite has."""

import itertools

import numpy as np
import tensorflow as tf

from kerasep.errors import SettingError
from kerasep.layers.base import Tensor, reshape, shape_of

_MOST = 6


def assignments(scores: Tensor, soft: bool = False) -> Tensor:
    """For `(batch, frames, n, n)` scores, the permutation matrices with the highest totals.

    With `soft`, the mean of all permutation matrices, weighted by the softmax of their totals.
    """
    batch, frames, count, _ = shape_of(scores)
    if count > _MOST:
        raise SettingError(f"Trying every order in every frame works for up to {_MOST} sources, not {count}.")
    identity = np.eye(count, dtype=np.float32)
    orders = np.stack([identity[list(order)].ravel() for order in itertools.permutations(range(count))])
    totals = tf.matmul(reshape(scores, [batch, frames, count * count]), orders.T)
    chosen = tf.nn.softmax(totals) if soft else one_hot_of_largest(totals)
    return reshape(tf.matmul(chosen, orders), [batch, frames, count, count])


def one_hot_of_largest(scores: Tensor) -> Tensor:
    largest = tf.expand_dims(tf.argmax(scores, -1, output_type=tf.int32), -1)
    return tf.cast(largest == tf.range(scores.shape[-1]), scores.dtype)
