"""Finds the output shapes that `model.summary()` shows. Keras knows them only for functional models."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import keras
import tensorflow as tf

from kerasep.layers import internals


@contextlib.contextmanager
def shown(model: keras.Model, run: Callable[[], object]) -> Iterator[None]:
    """Traces `run`, and gives each layer the shape of its first output. One that does not run gets `()`."""
    layers = internals.all_layers(model, include_self=False)
    shapes: dict[int, tuple[int | None, ...]] = {}

    def noting(layer: keras.Layer, call: Callable[..., Any]) -> Callable[..., Any]:
        def noted(*args: Any, **kwargs: Any) -> Any:
            outputs = call(*args, **kwargs)
            shapes.setdefault(id(layer), tuple(keras.tree.flatten(outputs)[0].shape))
            return outputs

        return noted

    with contextlib.ExitStack() as stack:
        for layer in layers:
            stack.enter_context(_lent(layer, call=noting(layer, layer.call)))
        tf.function(run, autograph=False).get_concrete_function()
    internals.clear_losses(model)
    with contextlib.ExitStack() as stack:
        for layer in layers:
            stack.enter_context(
                _lent(layer, output_shape=shapes.get(id(layer), ()), **internals.build_shapes(any=None))
            )
        yield


@contextlib.contextmanager
def _lent(layer: keras.Layer, **attributes: Any) -> Iterator[None]:
    own = {name: vars(layer)[name] for name in attributes if name in vars(layer)}
    vars(layer).update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            del vars(layer)[name]
        vars(layer).update(own)
