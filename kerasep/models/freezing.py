"""Keeps what is frozen through saving. Keras stores that only for the layers that a config lists."""

from collections.abc import Iterator, Mapping
from typing import Any

import keras

from kerasep.layers import internals
from kerasep.models.weights import walk


def exceptions(model: keras.Model) -> dict[str, bool]:
    """`trainable` by attribute path, for each layer and weight in which it differs from that of its owner."""
    return {path: part.trainable for path, part, owner in _parts(model) if part.trainable != owner.trainable}


def restore(model: keras.Model, stored: Mapping[str, bool]) -> None:
    for path, part, owner in _parts(model):
        if part.trainable != (wanted := bool(stored.get(path, owner.trainable))):
            part.trainable = wanted


def _parts(model: keras.Model) -> Iterator[tuple[str, Any, keras.layers.Layer]]:
    """Owners come before their parts. Weights that never train, such as a norm's statistics, are left out."""
    seen = set()
    for path, part, owner in walk(model):
        can_train = isinstance(part, keras.Layer) or any(part is weight for weight in internals.made_trainable(owner))
        if can_train and id(part) not in seen:
            seen.add(id(part))
            yield path, part, owner
