"""What every kerasep layer shares."""

import inspect
from collections.abc import Callable
from typing import Any

import keras

from kerasep.errors import SettingError
from kerasep.layers import internals
from kerasep.layers.own_classes import constructed, end_trial, imported_layers, show_signature

register = keras.saving.register_keras_serializable(package="kerasep")


class ConfiguredByArguments:
    """Gives `get_config` and `from_config` to a class that keeps each argument in an attribute of the same name."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        show_signature(cls)
        return super().__new__(cls, *args, **kwargs)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        end_trial(self)
        super().__init__(*args, **kwargs)

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()  # type: ignore[misc]
        for cls in type(self).__mro__:
            if issubclass(cls, ConfiguredByArguments) and "__init__" in vars(cls):
                # A class with a `get_config` of its own may keep an argument in any way.
                stored = arguments_of(self, vars(cls)["__init__"], all_kept="get_config" not in vars(cls))
                config.update({name: _stored(value) for name, value in stored.items()})
        return config

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        custom_objects = {**imported_layers(config), **(custom_objects or {})}
        return constructed(cls, {name: _restored(value, custom_objects) for name, value in config.items()})


def arguments_of(instance: object, initializer: Callable[..., None], all_kept: bool = True) -> dict[str, Any]:
    """The arguments of an `__init__`, read from the attributes of their names."""
    parameters = list(inspect.signature(initializer).parameters.values())[1:]
    names = [each.name for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
    if all_kept and (lost := [name for name in names if not hasattr(instance, name)]):
        raise SettingError(
            f"{type(instance).__name__} cannot be saved without its argument {lost[0]!r}. "
            f"Keep it in self.{lost[0]}, or write a get_config."
        )
    return {name: getattr(instance, name) for name in names if hasattr(instance, name)}


def _stored(value: Any) -> Any:
    if isinstance(value, keras.layers.Layer):
        stored = keras.saving.serialize_keras_object(value)
        # Our own layers are built by their parent, but a user's Sequential needs its build config.
        return {**stored, "build_config": None} if isinstance(value, ConfiguredByArguments) else stored
    return [_stored(item) for item in value] if isinstance(value, list | tuple) else value


def _restored(value: Any, custom_objects: Any) -> Any:
    if isinstance(value, dict) and "class_name" in value:
        restored = keras.saving.deserialize_keras_object(value, custom_objects)
        # Keras would build it only after the parent is made, and a model calls its layers as it is made.
        if value.get("build_config") and not restored.built:
            restored.build_from_config(value["build_config"])
        return restored
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return [_restored(item, custom_objects) for item in value]
    return value


def freeze_parts_if_frozen(layer: keras.layers.Layer) -> None:
    """Keras freezes only the sublayers that exist when `trainable` changes, and none for `trainable=False`."""
    if not layer.trainable:
        for part in internals.all_layers(layer):
            part.trainable = False


class Layer(ConfiguredByArguments, keras.layers.Layer):
    """A Keras layer that serialises from its arguments."""

    _has_its_parts = False

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        outputs = super().__call__(*args, **kwargs)
        if not self._has_its_parts:
            self._has_its_parts = True
            freeze_parts_if_frozen(self)
        return outputs

    def child(self, name: str) -> dict[str, Any]:
        """Keyword arguments for a sublayer, which computes as its parent does."""
        return {"name": name, "dtype": self.dtype_policy}

    def clone(self, **changes: Any) -> Any:
        """An unbuilt layer with the same arguments, but for `changes`."""
        return type(self).from_config({**self.get_config(), **changes})


class Float32Layer(Layer):
    """A layer that works on signals, and so ignores mixed precision."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float32"})

    def add_weight(self, *args: Any, **kwargs: Any) -> Any:
        """A method other than `call` runs under its caller's policy, which would round the weights that it reads."""
        return super().add_weight(*args, **{"autocast": False, **kwargs})
