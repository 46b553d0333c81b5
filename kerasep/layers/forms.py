"""The one seam through which a layer's work can be done in another way that gives the same result.

Layers are written once, in `keras.ops`. A function that is marked `replaceable` may have a form for TensorFlow, in
`backends/tensorflow/forms.py`, and one for TFLite, in `conversion/`.
"""

import contextlib
import contextvars
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import keras

Function = TypeVar("Function", bound=Callable[..., Any])


class Forms(dict[Callable[..., Any], Callable[..., Any]]):
    """By each replaceable function, what runs in its place. A form that does not apply returns `NotImplemented`."""

    def of(self, replaced: Callable[..., Any]) -> Callable[[Function], Function]:
        return lambda form: cast(Any, self.setdefault(replaced, form))


_CHOSEN: contextvars.ContextVar[Forms | None] = contextvars.ContextVar("forms", default=None)


def replaceable(plain: Function) -> Function:
    @functools.wraps(plain)
    def chosen(*args: Any, **kwargs: Any) -> Any:
        forms = _CHOSEN.get()
        form = (of_backend() if forms is None else forms).get(chosen)
        result = NotImplemented if form is None else form(*args, **kwargs)
        return plain(*args, **kwargs) if result is NotImplemented else result

    return cast(Function, chosen)


@contextlib.contextmanager
def using(forms: Forms) -> Iterator[None]:
    """What runs or is traced in here takes these forms and no others."""
    token = _CHOSEN.set(forms)
    try:
        yield
    finally:
        _CHOSEN.reset(token)


@functools.cache
def of_backend() -> Forms:
    if keras.config.backend() != "tensorflow":
        return Forms()
    # They name the layers, so they can be imported only after those.
    return importlib.import_module("kerasep.backends.tensorflow.forms").FORMS
