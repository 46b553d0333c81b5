"""The noise that Wavesplit adds to `(batch, sources, size)` centroids in training."""

import tensorflow as tf

from kerasep.layers.base import Tensor


def with_noise(centroids: Tensor, deviation: float) -> Tensor:
    return centroids + tf.random.normal(tf.shape(centroids), stddev=deviation) if deviation else centroids


def with_mixup(centroids: Tensor, rate: float, stand_ins: Tensor | None = None) -> Tensor:
    """Moves a share `rate` of the centroids up to half way toward one of another example's.

    An example that is alone in its batch moves toward `stand_ins`.
    """
    if not rate:
        return centroids
    shape = tf.shape(centroids[..., :1])
    others = tf.roll(centroids, tf.random.uniform((), 1, tf.maximum(shape[0], 2), tf.int32), 0)
    if stand_ins is not None:
        others = tf.where(shape[0] > 1, others, stand_ins)
    amounts = tf.random.uniform(shape, 0, 0.5) * tf.cast(tf.random.uniform(shape) < rate, tf.float32)
    return centroids + amounts * (others - centroids)


def of_absent_speakers(centroids: Tensor, speakers: Tensor, table: Tensor) -> Tensor:
    """For each centroid, the table's row of a random speaker who is not in the example, at the centroid's length.

    The speaker loss draws a speaker's vectors to their row, so it stands for their centroid in some other example.
    """
    count = table.shape[0]
    absent = 1 - tf.reduce_max(tf.one_hot(tf.cast(speakers, tf.int32), count), 1, keepdims=True)
    draws = tf.random.uniform([tf.shape(centroids)[0], centroids.shape[1], count], 1, 2) * absent
    rows = tf.math.l2_normalize(tf.gather(table, tf.argmax(draws, -1)), -1) * tf.norm(centroids, axis=-1, keepdims=True)
    return tf.where(tf.reduce_max(absent, -1, keepdims=True) > 0, tf.stop_gradient(rows), centroids)


def with_dropout(centroids: Tensor, rate: float) -> Tensor:
    """Zeroes one centroid in a share `rate` of the examples. The others still say which source is whose."""
    if not rate:
        return centroids
    batch, count = tf.shape(centroids)[0], centroids.shape[1]
    chosen = tf.one_hot(tf.random.uniform([batch], 0, count, tf.int32), count)
    return centroids * (1 - chosen * tf.cast(tf.random.uniform([batch, 1]) < rate, tf.float32))[..., None]
