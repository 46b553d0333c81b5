"""What `keras.ops` lacks, or does in a way that would fill an export with shape operators.

Layers never write `x += y`, which in PyTorch changes the caller's tensor.
"""

import functools
import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from keras import ops

from kerasep.errors import SettingError
from kerasep.layers.forms import replaceable

Tensor: TypeAlias = Any  # of the back end in use
Shape = tuple[Any, ...]

_SMALLEST_LENGTH = 1e-12


def shape_of(x: Tensor) -> list[Any]:
    """The sizes of `x`: numbers where they are known."""
    sizes = list(x.shape)
    return list(ops.shape(x)) if any(size is None for size in sizes) else sizes


def reshape(x: Tensor, sizes: Sequence[Any]) -> Tensor:
    """`ops.reshape`, with a constant target when at most one size is unknown."""
    unknown = [size for size in sizes if not isinstance(size, int) or size < 0]
    return ops.reshape(x, [size if isinstance(size, int) else -1 for size in sizes] if len(unknown) == 1 else sizes)


@replaceable
def with_shape(x: Tensor, shape: Shape) -> Tensor:
    """Says what is known of a shape. Only a TensorFlow graph can know less, and has a form of this."""
    return x


def has_rank(x: Tensor) -> bool:
    """In a TensorFlow graph, even the number of axes can be unknown."""
    return getattr(getattr(x, "shape", None), "rank", 0) is not None


def fits(shape: Sequence[Any], wanted: Sequence[Any]) -> bool:
    """A size that is not a number, such as None, fits any."""
    return len(shape) == len(wanted) and all(
        size == other or not (isinstance(size, int) and isinstance(other, int))
        for size, other in zip(shape, wanted, strict=True)
    )


def check_shape(name: str, x: Tensor, wanted: Sequence[Any]) -> None:
    """Broadcasting would turn most wrong shapes into a wrong result."""
    if not fits(tuple(x.shape), wanted):
        described = ", ".join(str(size) if isinstance(size, int) else "any" for size in wanted)
        raise SettingError(f"{name} must have the shape ({described}), not {tuple(x.shape)}.")


def constant(values: Any) -> Tensor:
    return ops.convert_to_tensor(values, "float32")


def product(a: Tensor, b: Tensor, transpose_a: bool = False, transpose_b: bool = False) -> Tensor:
    """The matrix product of the last two axes, as one operator. `ops.matmul` reshapes around it."""
    a, b = ops.convert_to_tensor(a), ops.convert_to_tensor(b)
    return operator.matmul(_transposed(a) if transpose_a else a, _transposed(b) if transpose_b else b)


def _transposed(x: Tensor) -> Tensor:
    *others, rows, columns = range(len(x.shape))
    return ops.transpose(x, (*others, columns, rows))


def split_into(x: Tensor, sizes: Sequence[int], axis: int) -> list[Tensor]:
    return list(ops.split(x, list(itertools.accumulate(sizes[:-1])), axis)) if len(sizes) > 1 else [x]


def total(terms: Iterable[Tensor]) -> Tensor:
    return functools.reduce(operator.add, terms)


def unit_length(vectors: Tensor) -> Tensor:
    vectors = ops.cast(vectors, "float32")
    return vectors * ops.rsqrt(ops.sum(ops.square(vectors), -1, keepdims=True) + _SMALLEST_LENGTH)


@replaceable
def place_of_largest(x: Tensor, axis: int) -> Tensor:
    return ops.argmax(x, axis)


@replaceable
def rows_at(x: Tensor, places: Tensor) -> Tensor:
    """For each example of `(batch, rows, ...)`, the rows at its `(batch, count)` places."""
    batch, rows, *rest = shape_of(x)
    return ops.take(reshape(x, [batch * rows, *rest]), places + ops.arange(batch, dtype="int32")[:, None] * rows, 0)
