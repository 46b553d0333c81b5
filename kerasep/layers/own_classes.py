"""What lets a user's own layer be built by gin, and be found again when a model is opened."""

import contextlib
import contextvars
import inspect
import itertools
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import keras

_IN_TRIAL: contextvars.ContextVar[object] = contextvars.ContextVar("in_trial", default=None)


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
    with contextlib.suppress(TypeError):
        return cls(**arguments)
    return cls(**_taken(cls, arguments))


class _ArgumentsPassedOnError(Exception):
    """Ends a trial, since every `__init__` has taken its arguments."""


def end_trial(instance: object) -> None:
    """For the last `__init__` before Keras's own."""
    if instance is _IN_TRIAL.get():
        raise _ArgumentsPassedOnError


def _taken(cls: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """Nothing but a call can tell what an `__init__` passes on, so each inherited argument gets a trial."""

    def takes(names: set[str]) -> bool:
        token = _IN_TRIAL.set(instance := object.__new__(cls))
        try:
            cls.__init__(instance, **{name: arguments[name] for name in names})
        except (_ArgumentsPassedOnError, TypeError) as outcome:
            return not isinstance(outcome, TypeError)
        finally:
            _IN_TRIAL.reset(token)
        return True

    bases = (vars(base)["__init__"] for base in cls.__mro__[1:] if "__init__" in vars(base))
    parameters = [each for initializer in bases for each in inspect.signature(initializer).parameters.values()]
    inherited = (
        arguments.keys() & {each.name for each in parameters} - inspect.signature(cls.__init__).parameters.keys()
    )
    required = inherited & {each.name for each in parameters if each.default is each.empty}
    choices = (set(some) for count in range(len(required) + 1) for some in itertools.combinations(required, count))
    for fewest in filter(takes, (arguments.keys() - inherited | some for some in choices)):
        return {name: value for name, value in arguments.items() if takes(fewest | {name})}
    return {name: value for name, value in arguments.items() if name not in inherited - required}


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
