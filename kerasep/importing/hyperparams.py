"""Reads SpeechBrain's YAML as plain data. Its tags name Python objects, and none is ever built or imported."""

import ast
import dataclasses
import operator
import re
from pathlib import Path
from typing import Any

from kerasep.errors import ModelError, first_line
from kerasep.host import files
from kerasep.importing.extra import import_extra

_MOST_BYTES = 2**18
_MOST_LOOKUPS = 10_000
_REFERENCE = re.compile(r"<([^<>]+)>")
_SCALAR_TAGS = tuple(f"tag:yaml.org,2002:{name}" for name in ("null", "bool", "int", "float", "str"))
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
}


@dataclasses.dataclass(frozen=True)
class Instance:
    """What `!new:` asks for."""

    class_name: str
    arguments: dict[str, Any]

    def __repr__(self) -> str:
        return self.class_name


class Hyperparams:
    """Works out only what is asked for, so the optimiser, the seed and the like may be anything."""

    def __init__(self, path: Path, label: str) -> None:
        self._yaml = import_extra("yaml")
        self._label = label
        self._lookups = 0
        if path.stat().st_size > _MOST_BYTES:
            raise ModelError(f"{label}: is too large for a file of hyperparameters.")
        try:
            self._root = self._yaml.compose(files.read_text(path), self._yaml.SafeLoader)
        except (self._yaml.YAMLError, RecursionError) as error:
            place = f", line {mark.line + 1}" if (mark := getattr(error, "problem_mark", None)) else ""
            raise ModelError(f"{label}{place}: is not YAML: {getattr(error, 'problem', first_line(error))}.") from None

    def get(self, *keys: str) -> Any:
        """The value under these nested keys, or None."""
        try:
            node = self._node(keys)
            return None if node is None else self._value(node)
        except RecursionError:
            raise ModelError(f"{self._label}: {'.'.join(keys)} refers to itself.") from None

    def _node(self, keys: tuple[str, ...]) -> Any:
        node = self._root
        for key in keys:
            if not isinstance(node, self._yaml.MappingNode):
                return None
            node = next((value for name, value in reversed(node.value) if name.value == key), None)
        return node

    def _value(self, node: Any) -> Any:
        self._lookups += 1
        if self._lookups > _MOST_LOOKUPS:
            raise self._error(node, "has too many references")
        is_scalar = isinstance(node, self._yaml.ScalarNode)
        if is_scalar and node.tag in ("!ref", "!copy"):
            return self._referred(node)
        if is_scalar and node.tag in _SCALAR_TAGS:
            try:
                return self._yaml.SafeLoader("").construct_object(node)
            except (ValueError, LookupError):
                raise self._error(node, f"{node.value[:80]!r} cannot be read") from None
        if not node.tag.startswith("!new:"):
            raise self._error(node, f"is refused: the network depends on {node.tag[:80]!r}, which is never evaluated")
        pairs = node.value or []
        if pairs and not (isinstance(node, self._yaml.MappingNode) and all(key.id == "scalar" for key, _ in pairs)):
            raise self._error(node, f"{node.tag[:80]!r} must have its arguments by name")
        return Instance(node.tag.removeprefix("!new:"), {key.value: self._value(value) for key, value in pairs})

    def _referred(self, node: Any) -> Any:
        def target(reference: str) -> Any:
            if (found := self._node(tuple(reference.replace("]", "").split("[")))) is None:
                raise self._error(node, f"refers to {reference[:80]!r}, which is not there")
            return self._value(found)

        if whole := _REFERENCE.fullmatch(node.value.strip()):
            return target(whole[1])
        expression = _REFERENCE.sub(lambda match: str(target(match[1]))[:80], node.value)
        try:
            return _arithmetic(ast.parse(expression.strip()[:1000], mode="eval").body)
        except (SyntaxError, ValueError, ArithmeticError, MemoryError):
            raise self._error(node, f"{node.value[:80]!r} is more than arithmetic on numbers") from None

    def _error(self, node: Any, fault: str) -> ModelError:
        return ModelError(f"{self._label}, line {node.start_mark.line + 1}: {fault}.")


def _arithmetic(node: ast.expr) -> Any:
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return node.value
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)](_arithmetic(node.left), _arithmetic(node.right))
    raise ValueError(node)
