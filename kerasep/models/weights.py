"""Names a model's weights by where they hang in it, and copies them between models."""

from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

_NOT_THE_SEPARATOR = ("loss_state", "loss", "optimizer")


def named_weights(layer: keras.layers.Layer) -> dict[str, Any]:
    """Weights by attribute path, such as `masker/blocks/0/widen/kernel`. Unlike layer names, these never vary."""
    found: dict[int, tuple[str, Any]] = {}
    for name, part, _ in walk(layer):
        if isinstance(part, keras.Variable):
            found.setdefault(id(part), (name, part))
    for number, weight in enumerate(layer.weights):
        if id(weight) not in found and not _of_the_loss(layer, weight):
            found[id(weight)] = (f"weights/{number}", weight)
    return dict(found.values())


def walk(layer: keras.layers.Layer, prefix: str = "") -> Iterator[tuple[str, Any, keras.layers.Layer]]:
    """Every layer and weight under `layer`, with its attribute path and the layer that holds it."""
    # PyTorch keeps sublayers apart from other attributes.
    attributes = {**vars(layer), **dict(getattr(layer, "named_children", tuple)())}
    for name, attribute in sorted(attributes.items()):
        if not name.startswith("_") and name not in _NOT_THE_SEPARATOR:
            for path, part in _held(attribute, prefix + name):
                yield path, part, layer
                if isinstance(part, keras.layers.Layer):
                    yield from walk(part, f"{path}/")


def _of_the_loss(layer: keras.layers.Layer, weight: Any) -> bool:
    state = getattr(layer, "loss_state", None)
    return state is not None and any(weight is its_own for its_own in state.weights)


def _held(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, keras.Variable | keras.layers.Layer):
        yield path, value
    elif isinstance(value, list | tuple):
        for number, item in enumerate(value):
            yield from _held(item, f"{path}/{number}")


def copy_weights(source: keras.Model, target: keras.Model) -> None:
    """Copies all weights between two models of one architecture."""
    values = named_weights(source)
    for name, weight in named_weights(target).items():
        weight.assign(np.array(values[name].numpy()))


def rebuilt(model: keras.Model, **changes: Any) -> Any:
    """A new, uncompiled float32 model with the same arguments, but for `changes`."""
    return type(model).from_config({**model.get_config(), **changes})
