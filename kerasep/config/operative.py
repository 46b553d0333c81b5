"""Reads the values in a gin text without building anything, so that two runs can be compared."""

import dataclasses
from collections.abc import Collection
from typing import Any

from gin import config_parser


@dataclasses.dataclass(frozen=True)
class _Reference:
    name: str
    called: bool


@dataclasses.dataclass(frozen=True)
class _Macro:
    name: str


class _Unbuilt(config_parser.ParserDelegate):
    def configurable_reference(self, scoped_configurable_name: str, evaluate: bool) -> _Reference:
        return _Reference(scoped_configurable_name, evaluate)

    def macro(self, macro_name: str) -> _Macro:
        return _Macro(macro_name)


def bindings_in(text: str) -> list[config_parser.BindingStatement]:
    """A macro's binding has no `arg_name`."""
    statements = config_parser.ConfigParser(text, _Unbuilt())
    return [statement for statement in statements if isinstance(statement, config_parser.BindingStatement)]


def training_settings(text: str, leaving_out: Collection[str] = ()) -> dict[str, Any]:
    """`Training`'s settings, and then those of all that they name, as JSON values. Macros are filled in."""
    bindings = bindings_in(text)
    macros = {_scoped(each.scope, each.selector): each.value for each in bindings if not each.arg_name}
    owners, settings = ["Training"], {}

    def resolved(value: Any) -> Any:
        if isinstance(value, _Macro):
            return resolved(macros[value.name]) if value.name in macros else f"%{value.name}"
        if isinstance(value, _Reference):
            if (owner := short_name(value.name)) not in owners:
                owners.append(owner)
            return f"@{_scoped(value.name.rpartition('/')[0], owner)}{'()' * value.called}"
        if isinstance(value, dict):
            return {str(key): resolved(item) for key, item in value.items()}
        return list(map(resolved, value)) if isinstance(value, list | tuple) else value

    for owner in owners:
        for each in bindings:
            name = f"{owner}.{each.arg_name}"
            if each.arg_name and short_name(each.selector) == owner and name not in leaving_out:
                settings[_scoped(each.scope, name)] = resolved(each.value)
    return settings


def short_name(selector: str) -> str:
    """Without its scope and its module."""
    return selector.rpartition("/")[2].rpartition(".")[2]


def _scoped(scope: str, name: str) -> str:
    return f"{scope}/{name}" if scope else name
