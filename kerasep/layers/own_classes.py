"""What lets a user's own layer be built by gin, and be found again when a model is opened."""

import inspect
import re
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import keras


class Named(NamedTuple):
    """A class or function that a config names. Keras looks it up by `key`."""

    module: str
    name: str
    key: str


def show_signature(cls: type) -> None:
    """Keras inspects `__init__` without looking through `@gin.configurable`, and fails on the wrapper's `*args`."""
    initializer = cls.__init__  # type: ignore[misc]
    if hasattr(initializer, "__wrapped__") and not hasattr(initializer, "__signature__"):
        initializer.__signature__ = inspect.signature(initializer)


def constructed(cls: type, arguments: dict[str, Any]) -> Any:
    """Leaves out the arguments of its base classes that `cls` does not take, or gives them itself."""
    own = inspect.signature(cls.__init__).parameters  # type: ignore[misc]
    try:
        return cls(**arguments)
    except TypeError as error:
        # Nothing but the call can tell what an `__init__` passes on.
        refused = re.search(r"got (?:multiple values for|an unexpected) (?:keyword )?argument '(\w+)'", str(error))
        if not refused or refused[1] in own or refused[1] not in arguments.keys() & _inherited(cls):
            raise
    return constructed(cls, {name: value for name, value in arguments.items() if name != refused[1]})


def _inherited(cls: type) -> set[str]:
    initializers = (vars(base)["__init__"] for base in cls.__mro__[1:] if "__init__" in vars(base))
    return {name for initializer in initializers for name in inspect.signature(initializer).parameters}


def unregistered(config: Any) -> Iterator[Named]:
    """All that a config names which is neither Keras's own nor registered with it."""
    if isinstance(config, dict) and {"module", "class_name", "config"} <= config.keys():
        module, key = str(config["module"] or "__main__"), str(config.get("registered_name") or config["class_name"])
        if module.partition(".")[0] not in ("keras", "builtins") and keras.saving.get_registered_object(key) is None:
            name = key.rpartition(">")[2] if config["class_name"] == "function" else str(config["class_name"])
            yield Named(module, name, key)
    if isinstance(config, dict | list | tuple):
        for inner in config.values() if isinstance(config, dict) else config:
            yield from unregistered(inner)


def imported_layers(config: Any) -> dict[str, type]:
    """The unregistered layers of a config that the program has imported already, as Keras's `custom_objects`."""
    found = {}
    for module, name, key in unregistered(config):
        # `getattr` could set off a module's lazy imports.
        candidate = getattr(sys.modules.get(module), "__dict__", {}).get(name)
        if isinstance(candidate, type) and issubclass(candidate, keras.Layer) and candidate.__module__ == module:
            found[key] = candidate
    return found
