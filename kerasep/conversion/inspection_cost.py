"""Counts a model's multiplications while it runs, so that no layer needs a formula and loops count in full."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import tensorflow as tf

from kerasep.backends.tensorflow import internals
from kerasep.conversion import probes

_LEAST_SAMPLES = 4096  # fewer would make the padding at the edges count for too much


def multiplications_per_second(model: Any) -> float:
    """In matrix products, convolutions and element-wise products, for each second of input."""
    samples = max(model.sample_rate, _LEAST_SAMPLES)
    mixture = tf.constant(probes.voices(model.metadata, samples)[None])
    with counting_multiplications() as counts:
        model(mixture, training=False)
    return sum(counts) * model.sample_rate / samples


@contextlib.contextmanager
def counting_multiplications() -> Iterator[list[int]]:
    """Yields a list that gains a count for each operation that runs."""
    counts: list[int] = []

    def note(kind: str, inputs: Any, pairs: Any, outputs: Any, op_name: Any = None, graph: Any = None) -> None:
        if graph is None:
            attributes = dict(zip(pairs[::2], pairs[1::2], strict=True)) if pairs else {}
            counts.append(_multiplications(kind, inputs, attributes, outputs))

    was_eager = tf.config.functions_run_eagerly()
    tf.config.run_functions_eagerly(True)
    try:
        with internals.after_each_operation(note):
            yield counts
    finally:
        tf.config.run_functions_eagerly(was_eager)


def _multiplications(kind: str, inputs: Sequence[Any], attributes: dict[str, Any], outputs: Sequence[Any]) -> int:
    match kind:
        case "Mul" | "Square":
            return math.prod(outputs[0].shape)
        case "MatMul" | "BatchMatMulV2" | "BatchMatMulV3":
            transposed = attributes.get("transpose_a") or attributes.get("adj_x")
            return math.prod(outputs[0].shape) * inputs[0].shape[-2 if transposed else -1]
        case "Conv2D":
            return math.prod(outputs[0].shape) * math.prod(inputs[1].shape[:-1])
        case "DepthwiseConv2dNative":
            return math.prod(outputs[0].shape) * math.prod(inputs[1].shape[:2])
        case "Conv2DBackpropInput":
            return math.prod(inputs[2].shape) * math.prod(inputs[1].shape[:-1])
        case "Conv2DBackpropFilter":
            return math.prod(inputs[2].shape) * math.prod(outputs[0].shape[:-1])
        case "Einsum":
            return _of_einsum(tf.compat.as_str(attributes["equation"]), inputs)
    return 0


def _of_einsum(equation: str, inputs: Sequence[Any]) -> int:
    """One multiplication for each combination of the indices."""
    sizes: dict[str, int] = {}
    for labels, tensor in zip(equation.partition("->")[0].split(","), inputs, strict=True):
        before, _, after = labels.partition("...")
        shape, end = tuple(tensor.shape), len(tensor.shape) - len(after)
        sizes |= dict(zip(before + after, shape[: len(before)] + shape[end:], strict=True))
        sizes["..."] = max(sizes.get("...", 1), math.prod(shape[len(before) : end]))
    return math.prod(sizes.values()) if len(inputs) > 1 else 0
