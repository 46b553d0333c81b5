"""Trades time for memory in training."""

from typing import Any

import keras
import tensorflow as tf

from kerasep.layers.base import Tensor


def possible(layer: keras.layers.Layer, training: bool) -> bool:
    """A layer's parts make their weights in its first call, which must not be repeated."""
    return training and bool(layer.weights)


def through(layer: keras.layers.Layer, x: Tensor) -> Any:
    """`layer(x)` in training. Only `x` is kept, and the rest is computed again for the gradient."""
    structure: list[Any] = []

    def tensors(x: Tensor) -> list[Tensor]:
        structure[:] = [outputs := layer(x, training=True)]
        return [output for output in tf.nest.flatten(outputs) if output is not None]

    results = iter(tf.recompute_grad(tensors)(x))
    return tf.nest.map_structure(lambda output: None if output is None else next(results), structure[0])
