"""Splits a batch into parts whose gradients add up to those of the whole."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from kerasep.layers import internals
from kerasep.layers.base import Tensor, shape_of

Data = tuple[Any, Any, Any]
Gradients = dict[int, Tensor]  # by their places among the variables
Descent = tuple[Gradients, Tensor, Tensor]  # and the loss and the output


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
    batch_size = tf.cast(rows, tf.float32)
    known = isinstance(rows, int)
    count = min(count, rows) if known else count
    if count <= 1:
        return [Part(data, tf.ones(()), rows, batch_size)]
    parts = []
    for start, stop in itertools.pairwise(rows * number // count for number in range(count + 1)):
        inputs, sources, weights = _rows(data, start, stop if known else tf.maximum(stop, start + 1))
        filled = tf.cast(stop > start, tf.float32)
        share = tf.math.divide_no_nan(tf.cast(stop - start, tf.float32), batch_size)
        if reduction in (None, "none"):
            share = filled
        elif reduction == "sum":
            # The shares still add up to 1, so that the regularisers count once.
            weights = tf.math.divide_no_nan(1.0 if weights is None else tf.cast(weights, tf.float32), share)
        elif reduction == "mean_with_sample_weight" and weights is not None:
            own, total = (tf.reduce_sum(tf.cast(each, tf.float32)) for each in (weights, data[2]))
            share = tf.where(total == 0, share, filled * tf.math.divide_no_nan(own, total))
        parts.append(Part((inputs, sources, weights), share, stop - start, batch_size))
    return parts


def run(
    parts: Sequence[Part], descent: Callable[[Data, Tensor], Descent], variables: Sequence[Any]
) -> tuple[Gradients, list[Tensor], list[Tensor]]:
    """Calls `descent(data, share)` for each part in turn. Returns the summed gradients, the losses and the outputs."""
    sizes = [part.size for part in parts]
    if len(parts) > 1 and internals.under_xla() and all(isinstance(size, int) and size == sizes[0] for size in sizes):
        return _in_a_loop(parts, descent, variables)
    total: Gradients = {}
    losses, outputs = [], []
    for part in parts:
        # Without this order, all parts' activations could be alive at once.
        with tf.control_dependencies(list(total.values())):
            data = _mapped(tf.identity, part.data)
        gradients, loss, output = descent(data, part.share)
        total |= {index: total[index] + each if index in total else each for index, each in gradients.items()}
        losses.append(loss)
        outputs.append(output)
    return total, losses, outputs


def _in_a_loop(
    parts: Sequence[Part], descent: Callable[[Data, Tensor], Descent], variables: Sequence[Any]
) -> tuple[Gradients, list[Tensor], list[Tensor]]:
    """XLA takes a minute to compile each copy of a large model, and a loop holds only one."""
    stacked = _mapped(lambda *tensors: tf.stack(tensors), *((part.data, part.share) for part in parts))
    traced = tf.function(descent, autograph=False).get_concrete_function(parts[0].data, parts[0].share)
    reached, *results = traced.structured_outputs

    def add(number: Tensor, total: Gradients, arrays: list[Any]) -> tuple[Tensor, Gradients, list[Any]]:
        gradients, *results = traced(*_mapped(lambda tensor: tensor[number], stacked))
        arrays = [array.write(number, result) for array, result in zip(arrays, results, strict=True)]
        return number + 1, {index: total[index] + gradients[index] for index in total}, arrays

    zeros = {index: tf.zeros(variables[index].shape, gradient.dtype) for index, gradient in reached.items()}
    empty = [tf.TensorArray(result.dtype, len(parts), element_shape=result.shape) for result in results]
    _, total, arrays = tf.while_loop(
        lambda number, *_: number < len(parts), add, (0, zeros, empty), maximum_iterations=len(parts)
    )
    losses, outputs = (tf.unstack(array.stack(), len(parts)) for array in arrays)
    return total, losses, outputs


def clipped(gradients: Gradients, limit: Tensor) -> Gradients:
    """Scales them down to a global norm of `limit`. An overflow stays one, so that loss scaling sees it."""
    norm = tf.linalg.global_norm([tf.cast(gradient, tf.float32) for gradient in gradients.values()])
    factor = tf.where(norm <= limit, 1.0, limit / norm)
    return {index: gradient * tf.cast(factor, gradient.dtype) for index, gradient in gradients.items()}


def joined(parts: Sequence[Part], outputs: Sequence[Tensor]) -> Tensor:
    """The parts' outputs as those of the whole batch."""
    if len(parts) == 1:
        return outputs[0]
    return tf.concat([output[: part.size] for part, output in zip(parts, outputs, strict=True)], 0)


def _rows(data: Data, start: Any, stop: Any) -> Data:
    return _mapped(lambda tensor: tensor[start:stop], data)


def _mapped(function: Callable[..., Tensor], *nests: Any) -> Any:
    return keras.tree.map_structure(lambda *tensors: None if tensors[0] is None else function(*tensors), *nests)
