"""Hands out a network's settings, and names any that kerasep cannot follow."""

import reprlib
from collections.abc import Mapping
from typing import Any

from kerasep.errors import ModelError

_MOST = 2**16


class Settings:
    """The arguments of one class. A default is what the class itself takes when the argument is left out."""

    def __init__(self, values: Mapping[Any, Any], owner: str, label: str) -> None:
        self._left = dict(values)
        self._owner = owner
        self._label = label

    def gives(self, name: str) -> bool:
        return name in self._left

    def take(self, name: str, default: Any = None) -> Any:
        return self._left.pop(name, default)

    def count(self, name: str, default: int | None = None, least: int = 1, most: int = _MOST) -> int:
        """None stands for the default."""
        value = self.take(name)
        value = default if value is None else value
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if type(value) is not int or not least <= value <= most:
            raise self.unsupported(name, value, f"a whole number from {least} to {most}")
        return value

    def choice(self, name: str, default: Any, meanings: Mapping[Any, Any]) -> Any:
        """What the value means to kerasep."""
        value = self.take(name, default)
        if not isinstance(value, str | int | float | None) or value not in meanings:
            raise self.unsupported(name, value, " or ".join(map(repr, meanings)))
        return meanings[value]

    def expect(self, name: str, default: Any, *supported: Any) -> None:
        self.choice(name, default, dict.fromkeys(supported))

    def ignore(self, *names: str) -> None:
        """For settings that make no difference to a trained network's output."""
        for name in names:
            self.take(name)

    def finish(self) -> None:
        if self._left:
            names = ", ".join(map(reprlib.repr, list(self._left)[:5]))
            raise ModelError(f"{self._label}: {self._owner} has settings that kerasep does not know: {names}.")

    def unsupported(self, name: str, value: Any, supported: str) -> ModelError:
        setting = f"{self._owner} with {name}={reprlib.repr(value)}"
        return ModelError(f"{self._label}: {setting} is not supported. kerasep imports {supported}.")
