"""Splits a batch into parts whose gradients add up to those of the whole."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
from keras import ops

from kerasep.backends import Gradients, mapped
from kerasep.layers.tensors import Tensor, shape_of, total

Data = tuple[Any, Any, Any]


class Part(NamedTuple):
    """Some rows of a batch.

    Attributes:
        data: Inputs, references and sample weights.
        share: The factor on its loss.
        size: Its rows that count. A part that would be empty borrows one, since layers fail on none.
        batch_size: The rows of the whole batch.
    """

    data: Data
    share: Tensor
    size: Any
    batch_size: Tensor


def split(data: Data, count: int, reduction: str | None) -> list[Part]:
    """At most `count` parts that differ by at most one row, for a loss with that `reduction`."""
    rows = shape_of(keras.tree.flatten(data[0])[0])[0]
    batch_size = ops.cast(rows, "float32")
    known = isinstance(rows, int)
    count = min(count, rows) if known else count
    if count <= 1:
        return [Part(data, ops.ones(()), rows, batch_size)]
    parts = []
    for start, stop in itertools.pairwise(rows * number // count for number in range(count + 1)):
        inputs, sources, weights = _rows(data, start, stop if known else ops.maximum(stop, start + 1))
        filled = ops.cast(stop > start, "float32")
        share = ops.divide_no_nan(ops.cast(stop - start, "float32"), batch_size)
        if reduction in (None, "none"):
            share = filled
        elif reduction == "sum":
            # The shares still add up to 1, so that the regularisers count once.
            weights = ops.divide_no_nan(1.0 if weights is None else ops.cast(weights, "float32"), share)
        elif reduction == "mean_with_sample_weight" and weights is not None:
            own, whole = (ops.sum(ops.cast(each, "float32")) for each in (weights, data[2]))
            share = ops.where(ops.equal(whole, 0), share, filled * ops.divide_no_nan(own, whole))
        parts.append(Part((inputs, sources, weights), share, stop - start, batch_size))
    return parts


def clipped(gradients: Gradients, limit: Tensor) -> Gradients:
    """Scales them down to a global norm of `limit`. An overflow stays one, so that loss scaling sees it."""
    norm = ops.sqrt(total(ops.sum(ops.square(ops.cast(gradient, "float32"))) for gradient in gradients.values()))
    factor = ops.where(norm <= limit, 1.0, limit / norm)
    return {index: gradient * ops.cast(factor, gradient.dtype) for index, gradient in gradients.items()}


def joined(parts: Sequence[Part], outputs: Sequence[Tensor]) -> Tensor:
    """The parts' outputs as those of the whole batch."""
    if len(parts) == 1:
        return outputs[0]
    return ops.concatenate([output[: part.size] for part, output in zip(parts, outputs, strict=True)], 0)


def _rows(data: Data, start: Any, stop: Any) -> Data:
    return mapped(lambda tensor: tensor[start:stop], data)
