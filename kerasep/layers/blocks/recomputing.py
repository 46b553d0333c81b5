"""Trades time for memory in training."""

from collections.abc import Callable
from typing import Any

import keras

from kerasep.layers import internals
from kerasep.layers.tensors import Tensor


def possible(layer: keras.layers.Layer, training: bool) -> bool:
    """A layer's parts make their weights in its first call, and batch norm changes its own. Neither can be repeated."""
    if not (training and layer.weights):
        return False
    return not any(isinstance(part, keras.layers.BatchNormalization) for part in internals.all_layers(layer))


def through(layer: Callable[..., Any], *inputs: Tensor) -> Any:
    """`layer(*inputs)` in training. Only the inputs are kept, and the rest is computed again for the gradient."""
    structure: list[Any] = []

    def tensors(*inputs: Tensor) -> list[Tensor]:
        structure[:] = [outputs := layer(*inputs, training=True)]
        return [output for output in keras.tree.flatten(outputs) if output is not None]

    results = iter(keras.remat(tensors)(*inputs))
    return keras.tree.map_structure(lambda output: None if output is None else next(results), structure[0])
