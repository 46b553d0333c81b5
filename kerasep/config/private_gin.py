"""A gin state of our own, swapped in only while we use it."""

import contextlib
import copy
import dataclasses
import functools
import inspect
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import gin
import keras
from gin import config as gin_config
from gin import selector_map

from kerasep import data
from kerasep.layers.own_classes import show_signature

_MODULE = "kerasep"
_LOCK = threading.RLock()


class PrivateGin:
    """Holds bindings apart from the user's. The user's configurables stay usable, so gin files can name them.

    `configurables` take the place of the user's of the same name, and `fallbacks` give way to them.
    """

    def __init__(
        self,
        configurables: Iterable[Callable[..., Any]],
        fallbacks: Iterable[Callable[..., Any]],
        reader: Any,
        exists: Callable[[str], bool],
    ) -> None:
        taken = {entry.name for _, entry in gin_config._REGISTRY.items()}
        self._fallbacks = {target.__name__: target for target in fallbacks if target.__name__ not in taken}
        configurables = [*configurables, *self._fallbacks.values()]
        self._targets = {target.__name__: target for target in configurables}
        self.parameters = {target.__name__: _parameters(target) for target in configurables}
        registry = selector_map.SelectorMap()
        for selector, entry in gin_config._REGISTRY.items():
            if entry.name not in self.parameters:
                registry[selector] = entry
        self._state: dict[str, Any] = {
            "_REGISTRY": registry,
            "_INVERSE_REGISTRY": dict(gin_config._INVERSE_REGISTRY),
            "_CONFIG": {},
            "_OPERATIVE_CONFIG": {},
            "_IMPORTS": set(),
            "_SINGLETONS": {},
            "_CONFIG_IS_LOCKED": False,
            "_SCOPE_MANAGER": gin_config._ScopeManager(),
            "_FILE_READERS": [(reader, exists)],
            "_LOCATION_PREFIXES": [""],
            "_ARG_SPEC_CACHE": {},
        }
        self._imported: list[Any] = []
        with self.active():
            for target in configurables:
                signature = inspect.Signature(list(self.parameters[target.__name__].values()))
                gin.external_configurable(self._factory(target, signature), module=_MODULE)
            self._take_over_layers()

    def names(self) -> list[str]:
        """All that a gin file can name."""
        return [entry.name for _, entry in self._state["_REGISTRY"].items()]

    def defaults(self, name: str) -> dict[str, Any]:
        """Of the arguments of what a gin file calls `name`."""
        theirs = (entry.wrapped for _, entry in self._state["_REGISTRY"].items() if entry.name == name)
        if (target := self._targets.get(name) or next(theirs, None)) is None:
            return {}
        fields = dataclasses.fields(target) if dataclasses.is_dataclass(target) else ()
        made = {field.name: field.default_factory() for field in fields if callable(field.default_factory)}
        return {argument: parameter.default for argument, parameter in _parameters(target).items()} | made

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        with _LOCK:
            theirs = {name: getattr(gin_config, name) for name in self._state}
            vars(gin_config).update(self._state)
            try:
                yield
            finally:
                vars(gin_config).update(theirs)
                # A module that a gin file imported will not register its configurables a second time.
                while self._imported and theirs["_REGISTRY"] is not self._state["_REGISTRY"]:
                    entry = self._imported.pop(0)
                    gin_config._REGISTRY[entry.selector] = gin_config._INVERSE_REGISTRY[entry.wrapped] = entry

    @contextlib.contextmanager
    def importing(self) -> Iterator[None]:
        """For importing a user's module while active. It may take the place of an earlier one of its name."""
        before, interactive = dict(gin_config._REGISTRY.items()), gin_config._INTERACTIVE_MODE
        gin_config._INTERACTIVE_MODE = True
        try:
            yield
        finally:
            gin_config._INTERACTIVE_MODE = interactive
        self._imported += [
            entry for selector, entry in gin_config._REGISTRY.items() if entry is not before.get(selector)
        ]
        for name in {entry.name for entry in self._imported} & self._fallbacks.keys():
            gin_config._REGISTRY.pop(f"{_MODULE}.{name}")
            del self._fallbacks[name], self._targets[name], self.parameters[name]
        self._take_over_layers()

    def _take_over_layers(self) -> None:
        """Keras notes a layer's arguments before gin's wrapper fills them in, so they have to be passed to it."""
        for selector, entry in list(gin_config._REGISTRY.items()):
            if isinstance(entry.wrapped, type) and issubclass(entry.wrapped, keras.Layer):
                show_signature(entry.wrapped)
                parameters = list(inspect.signature(entry.wrapped.__init__).parameters.values())[1:]  # type: ignore[misc]
                gin_config._REGISTRY.pop(selector)
                factory = self._factory(entry.wrapped, inspect.Signature(parameters))
                gin.external_configurable(factory, entry.name, entry.module, entry.allowlist, entry.denylist)

    def _factory(self, target: Callable[..., Any], signature: inspect.Signature) -> Callable[..., Any]:
        """A function that gin can wrap, so that the class itself is left alone."""
        for_workers = target.__module__.startswith(data.__name__)

        @functools.wraps(target, assigned=("__name__", "__qualname__"), updated=())
        def make(*positional: Any, **arguments: Any) -> Any:
            return target(*positional, **{name: self._bound(value, for_workers) for name, value in arguments.items()})

        del make.__wrapped__
        make.__signature__ = signature  # type: ignore[attr-defined]
        return make

    def _bound(self, value: Any, for_workers: bool) -> Any:
        """A user's function, such as a signal loss, is called when this state is gone. It takes its bindings along."""
        if type(value) in (list, tuple):
            return type(value)(self._bound(item, for_workers) for item in value)
        entry = inspect.isfunction(value) and gin_config._inverse_lookup(value, allow_decorators=True)
        if not entry or entry.module == _MODULE:
            return value
        bindings = {key: bound for key, bound in gin_config._CONFIG.items() if key[1] == entry.selector}
        if not bindings:
            return value
        for key, bound in bindings.items():
            copy.deepcopy(bound)  # Evaluates the macros in it, so that the operative config has them too.
            gin_config._OPERATIVE_CONFIG.setdefault(key, {}).update(bound)
        if for_workers and list(bindings) == [("", entry.selector)]:  # Unlike this state, a partial can be pickled.
            return functools.partial(value, **copy.deepcopy(bindings["", entry.selector]))

        @functools.wraps(value)
        def with_bindings(*positional: Any, **arguments: Any) -> Any:
            with self.active():
                return value(*positional, **arguments)

        return with_bindings


def _parameters(target: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """All named arguments, inherited ones too. With `**kwargs` left in, gin would accept any misspelling."""
    found: dict[str, inspect.Parameter] = {}
    for owner in inspect.getmro(target) if isinstance(target, type) else [target]:
        if isinstance(owner, type) and (owner in (keras.Model, keras.Layer, keras.Loss, object)):
            break
        if isinstance(owner, type) and "__init__" not in vars(owner):
            continue
        parameters = list(
            inspect.signature(vars(owner)["__init__"] if isinstance(owner, type) else owner).parameters.values()
        )
        for parameter in parameters:
            if parameter.name != "self" and parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
                found.setdefault(parameter.name, parameter.replace(kind=parameter.KEYWORD_ONLY))
        if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
            break
    if isinstance(target, type) and issubclass(target, keras.Layer):
        found["trainable"] = inspect.Parameter("trainable", inspect.Parameter.KEYWORD_ONLY, default=True)
    return found
