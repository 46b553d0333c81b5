"""What signal losses and assignments share: they are settings that Keras can save, and have short names."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import keras

from kerasep.errors import SettingError, check_choice
from kerasep.layers.base import arguments_of


class Settings:
    """Goes through a Keras config and back, if it keeps each argument in an attribute of the same name."""

    def get_config(self) -> dict[str, Any]:
        arguments = arguments_of(self, type(self).__init__)
        return {name: keras.saving.serialize_keras_object(value) for name, value in arguments.items()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**{name: keras.saving.deserialize_keras_object(value) for name, value in config.items()})

    def _require_positive(self, *names: str) -> None:
        for name in names:
            if not getattr(self, name) > 0:
                raise SettingError(f"{type(self).__name__}.{name} must be above 0, not {getattr(self, name)!r}.")


def resolve(setting: str, value: object, kind: type, by_name: Mapping[str, Callable[[], Any]]) -> Any:
    """Returns the object that a name stands for, with its default settings, or the object itself."""
    if isinstance(value, str):
        check_choice(setting, value, by_name)
        return by_name[value]()
    if isinstance(value, type):
        raise SettingError(f"{setting} must be an object, not a class: write {value.__name__}().")
    if not isinstance(value, kind):
        check_choice(setting, value, list(by_name))
    return value
