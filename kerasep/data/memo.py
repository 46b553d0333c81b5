"""A function's latest results, for objects that are sent to worker processes."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Result = TypeVar("Result")


class Memo(Generic[Result]):
    """`functools.lru_cache`, except that it can be pickled, and leaves the results behind."""

    def __init__(self, function: Callable[..., Result], size: int | None = None) -> None:
        self._arguments = function, size
        self._cached = functools.lru_cache(size)(function)

    def __call__(self, *arguments: Any) -> Result:
        return self._cached(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, self._arguments
