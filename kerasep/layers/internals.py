"""The private names of Keras that kerasep relies on. Each has a test that says if it moved."""

import contextlib
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

from kerasep.errors import SettingError

_FIRST_KERAS_FOR_NUMPY_2 = (3, 16)


def check_versions() -> None:
    """A package's requirements cannot rule out a pair of versions, and this pair fails only when it saves."""
    if _release(keras.__version__) >= _FIRST_KERAS_FOR_NUMPY_2 and _release(np.__version__) < (2, 0):
        raise SettingError(
            f"Keras {keras.__version__} cannot save a model with NumPy {np.__version__}. "
            "Run pip install 'keras<3.16', or move to TensorFlow 2.18 or later and NumPy 2."
        )


def all_layers(layer: keras.Layer, include_self: bool = True) -> list[keras.Layer]:
    return private(layer, "_flatten_layers")(include_self=include_self)


def made_trainable(layer: keras.Layer) -> list[keras.Variable]:
    """The layer's own weights that were made to train, whether or not they are frozen now."""
    return private(layer, "_trainable_variables")


def build_shapes(**shapes: Any) -> dict[str, Any]:
    """The attribute in which Keras notes the shapes that a layer was built for."""
    return {"_build_shapes_dict": shapes}


class FreeInputShape(keras.Model):
    """Keras and the TFLite converter export a model for the shape that it notes when it is built."""

    def _input_shape_to_note(self) -> tuple[int | None, ...]:
        raise NotImplementedError

    def _post_build(self) -> None:
        super()._post_build()
        self.__dict__.update(build_shapes(input_shape=self._input_shape_to_note()))


@contextlib.contextmanager
def unlocked(layer: keras.Layer) -> Iterator[None]:
    """Lets a layer that is built gain or lose a sublayer."""
    tracker = private(layer, "_tracker")
    locked = tracker.locked
    tracker.unlock()
    try:
        yield
    finally:
        if locked:
            tracker.lock()


def private(owner: Any, name: str) -> Any:
    try:
        return getattr(owner, name)
    except AttributeError:
        raise moved(f"{getattr(owner, '__name__', type(owner).__name__)}.{name}") from None


def moved(name: str) -> SettingError:
    return SettingError(
        f"kerasep needs {name}, which is not there with Keras {keras.__version__} on {keras.config.backend()}. "
        "Install kerasep again with pip, which chooses versions that it supports."
    )


def _release(version: str) -> tuple[int, ...]:
    return tuple(int(part) for part in version.split(".")[:2])
