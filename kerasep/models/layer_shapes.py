"""Finds the output shapes that `model.summary()` shows. Keras knows them only for functional models."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras

from kerasep import backends
from kerasep.layers import internals
from kerasep.layers.tensors import Shape, Tensor


@contextlib.contextmanager
def shown(model: keras.Model, run: Callable[[Tensor], object], inputs: Sequence[Tensor]) -> Iterator[None]:
    """Gives each layer the shape of its first output, with None where inputs differ. One that never runs gets `()`."""
    layers = internals.all_layers(model, include_self=False)
    found = [_shapes(layers, run, each) for each in inputs]
    with contextlib.ExitStack() as stack:
        for layer in layers:
            by_axis = zip(*(shapes.get(id(layer), ()) for shapes in found), strict=True)
            shape = tuple(sizes[0] if len(set(sizes)) == 1 else None for sizes in by_axis)
            stack.enter_context(_lent(layer, output_shape=shape, **internals.build_shapes(any=None)))
        yield


def _shapes(layers: list[keras.Layer], run: Callable[[Tensor], object], inputs: Tensor) -> dict[int, Shape]:
    shapes: dict[int, Shape] = {}

    def noting(layer: keras.Layer, call: Callable[..., Any]) -> Callable[..., Any]:
        def noted(*args: Any, **kwargs: Any) -> Any:
            outputs = call(*args, **kwargs)
            shapes.setdefault(id(layer), tuple(keras.tree.flatten(outputs)[0].shape))
            return outputs

        return noted

    with contextlib.ExitStack() as stack:
        for layer in layers:
            stack.enter_context(_lent(layer, call=noting(layer, layer.call)))
        backends.dry_run(run, inputs)
    return shapes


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
