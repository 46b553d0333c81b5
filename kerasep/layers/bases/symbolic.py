"""Lets a basis's methods take part in a functional model, which can hold only layers."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import keras

from kerasep.errors import check_choice
from kerasep.layers.base import Float32Layer, register
from kerasep.layers.tensors import Tensor, shape_of

METHODS = ("features", "magnitudes", "apply_masks", "decode", "decode_sources")
_DECODERS = ("decode", "decode_sources")

Method = TypeVar("Method", bound=Callable[..., Any])


@register
class BasisMethod(Float32Layer):
    """One method of a basis as a layer. A decoder without a `length` takes that of its second input."""

    def __init__(self, basis: keras.layers.Layer, method: str, length: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_choice("method", method, METHODS)
        self.basis = basis
        self.method = method
        self.length = length

    def build(self, input_shape: Any) -> None:
        """The basis is built by encoding."""

    def call(self, inputs: list[Tensor], training: bool = False) -> Tensor:
        method = getattr(self.basis, self.method)
        if self.method not in _DECODERS:
            return method(*inputs)
        return method(inputs[0], shape_of(inputs[1])[1] if self.length is None else self.length, training)


def also_symbolic(method: Method) -> Method:
    """Runs the method as a `BasisMethod` when it is given a symbolic tensor."""

    @functools.wraps(method)
    def dispatch(basis: Any, *args: Any, **kwargs: Any) -> Any:
        if not any(isinstance(each, keras.KerasTensor) for each in (*args, *kwargs.values())):
            return method(basis, *args, **kwargs)
        _, *inputs = inspect.signature(method).bind(basis, *args, **kwargs).args
        length = None
        if method.__name__ in _DECODERS:
            inputs, length = (inputs[:2], None) if isinstance(inputs[1], keras.KerasTensor) else (inputs[:1], inputs[1])
        return BasisMethod(basis, method.__name__, length)(inputs)

    return cast(Method, dispatch)
