"""Takes the level out of a model's input, and puts it back into its outputs."""

import tensorflow as tf

from kerasep.layers import streaming
from kerasep.layers.base import Tensor, reshape, shape_of

_SMALLEST = 1e-30
_RIDGE = 1e-3
_MOST_ITERATIONS = 6


def level_of(waveform: Tensor) -> Tensor:
    """The mean magnitude of each `(samples, channels)`. No square is taken, so any float32 level is safe."""
    return tf.reduce_mean(tf.abs(waveform), (1, 2), keepdims=True) + _SMALLEST


def running_level_of(coefficients: Tensor) -> Tensor:
    """The mean magnitude of all frames up to each one: the causal form of `level_of`."""
    return streaming.running_mean(tf.reduce_mean(tf.abs(coefficients), -1, keepdims=True)) + _SMALLEST


def restore_levels(sources: Tensor, mixture: Tensor) -> Tensor:
    """Scales each of `(batch, sources, samples, channels)` so that together they fit the mixture best.

    A ridge draws the gains toward one common gain, so that a nearly silent output is not blown up.
    """
    batch, count, samples, channels = shape_of(sources)
    flat = reshape(sources, [batch, count, samples * channels])
    gram = tf.matmul(flat, flat, transpose_b=True)
    overlaps = tf.matmul(flat, reshape(mixture, [batch, samples * channels, 1]))
    energy = tf.reduce_sum(gram * tf.eye(count), (1, 2), keepdims=True) + _SMALLEST
    gram, overlaps = gram / energy, overlaps / energy
    common = _total(overlaps) / (_total(gram) + _RIDGE)
    remainder = overlaps - tf.reduce_sum(gram, 2, keepdims=True) * common
    gains = common + _solve(gram + _RIDGE * tf.eye(count), remainder, min(count, _MOST_ITERATIONS))
    return sources * tf.expand_dims(gains, -1)


def _total(x: Tensor) -> Tensor:
    return tf.reduce_sum(x, (1, 2), keepdims=True)


def _solve(matrix: Tensor, target: Tensor, iterations: int) -> Tensor:
    """Conjugate gradients, since TFLite has no linear solver."""
    solution, residual, direction = 0.0, target, target
    for _ in range(iterations):
        image = tf.matmul(matrix, direction)
        size = _total(tf.square(residual))
        step = size / (_total(direction * image) + _SMALLEST)
        solution += step * direction
        residual -= step * image
        direction = residual + direction * (_total(tf.square(residual)) / (size + _SMALLEST))
    return solution
