"""Fits a file to a phone's GPU, which computes in float16: from 0.00006 to 65,504, with three digits."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf
from ai_edge_litert import schema_py_generated as schema

from kerasep.conversion import forms, rewrites
from kerasep.conversion.flatbuffer import Flatbuffer, shape_of
from kerasep.conversion.plan import Entry, Plan
from kerasep.layers.bases.stft_basis import magnitudes_of
from kerasep.layers.blocks.band_blocks import unit_rms
from kerasep.layers.blocks.norms import FrameNorm
from kerasep.layers.forms import Forms
from kerasep.layers.signals.level import nearby_level_of
from kerasep.layers.tensors import Tensor
from kerasep.runtime.backends.backend import STREAM

Function = Callable[..., Mapping[str, Any]]

FORMS = Forms(forms.FORMS)

_LEAST, _MOST = 2.0**-14, 6e4
_STREAM_GAIN, _LEVEL_GAIN = 2.0**12, 2.0**7


@FORMS.of(magnitudes_of)
def _magnitudes(coefficients: Tensor) -> Tensor:
    """Squares of the coefficients themselves would span twice the decibels that float16 has."""
    real, imaginary = tf.split(tf.abs(coefficients), 2, -1)
    larger = tf.maximum(tf.maximum(real, imaginary), _LEAST)
    return larger * tf.sqrt(1 + tf.square(tf.minimum(real, imaginary) / larger))


@FORMS.of(unit_rms)
def _unit_rms(x: Tensor, epsilon: float = 1e-5) -> Tensor:
    """Anything over 256 would have an infinite square."""
    shrink = 1 / tf.maximum(tf.reduce_max(tf.abs(x), -1, keepdims=True), epsilon**0.5)
    x *= shrink
    return x * tf.math.rsqrt(tf.reduce_mean(tf.square(x), -1, keepdims=True) + tf.square(epsilon**0.5 * shrink))


@FORMS.of(FrameNorm._normalized)
def _frame_norm(norm: FrameNorm, x: Tensor) -> Tensor:
    return _unit_rms(x - tf.reduce_mean(x, -1, keepdims=True), norm.epsilon) * norm.gain + norm.bias


@FORMS.of(nearby_level_of)
def _nearby_level(coefficients: Tensor, frames: int) -> Tensor:
    """A normalised signal's coefficients are about 0.01, to which the least epsilon would add a hundredth."""
    return inspect.unwrap(nearby_level_of)(_LEVEL_GAIN * coefficients, frames) / _LEVEL_GAIN


def within_range(plan: Plan) -> Plan:
    """Brings signals into the middle of float16's range and back, which changes nothing for a model that normalises."""
    if not plan.model.normalize or plan.model.level_range:
        return plan
    entries = {name: Entry(_scaled(entry.function, name), entry.inputs) for name, entry in plan.entries.items()}
    return dataclasses.replace(plan, entries=entries)


def _scaled(function: Function, signature: str) -> Function:
    def scaled(mixture: Tensor, **others: Tensor) -> dict[str, Tensor]:
        # A stream's state holds levels, so its gain must never change.
        peak = 1 / _STREAM_GAIN if signature == STREAM else tf.reduce_max(tf.abs(mixture), keepdims=True) + _LEAST
        outputs = function(mixture=mixture / peak, **others)
        return {name: value * peak if name == "sources" else value for name, value in outputs.items()}

    return scaled


def rewrite(file: Flatbuffer) -> None:
    """Moves each epsilon and each limit to where it is neither zero nor infinite."""
    file.replace_operators(_as_it_takes)
    for graph in file.model.subgraphs:
        for index in range(len(graph.tensors)):
            value = file.constant(graph, index)
            if value is not None and value.dtype == np.float32 and value.size == 1:
                file.set_value(graph, index, np.sign(value) * np.clip(np.abs(value), _LEAST, _MOST))


def _as_it_takes(file: Flatbuffer, graph: Any, operator: Any) -> list[Any]:
    name = file.name_of(operator)
    if name == "SPLIT":  # One of two parts is lost if a single operator reads both.
        return rewrites.as_slices(file, graph, operator)
    if name not in ("BATCH_MATMUL", "PAD", "PADV2"):
        return [operator]
    first, second, result = (shape_of(graph.tensors[index]) for index in (*operator.inputs[:2], *operator.outputs))
    if name != "BATCH_MATMUL" and len(first) == 3 and first[0] > 1:
        # The accelerator takes this without a word, and gets it wrong.
        amounts = np.insert(np.asarray(file.constant(graph, operator.inputs[1])), 0, 0, axis=0)
        operator.inputs[1] = file.add_constant(graph, amounts)
        return _in_other_shapes(file, graph, operator, [1, *first], [1, *result])
    if (
        name == "BATCH_MATMUL"
        and len(first) > len(second)
        and second[:-2].prod() == 1
        and not operator.builtinOptions.adjX
    ):
        # The converter turns a product with one matrix into a batch that repeats it, which the accelerator refuses.
        rows = [*second[:-2], first[:-1].prod()]
        return _in_other_shapes(file, graph, operator, [*rows, first[-1]], [*rows, result[-1]])
    return [operator]


def _in_other_shapes(file: Flatbuffer, graph: Any, operator: Any, taken: list[int], given: list[int]) -> list[Any]:
    """The operator between two RESHAPEs, which give its first input and its output those shapes."""
    source, result = operator.inputs[0], operator.outputs[0]
    operator.inputs[0], operator.outputs[0] = inner = [
        file.add_tensor(graph, end, "float32") for end in (source, result)
    ]
    for index, shape in zip(inner, (taken, given), strict=True):
        graph.tensors[index].shape = np.array(shape, np.int32)
    before, after = (
        file.new_operator("RESHAPE", 1, [start, file.add_constant(graph, shape_of(graph.tensors[end]))], [end])
        for start, end in ((source, inner[0]), (inner[1], result))
    )
    return [before, operator, after]


def rounding_to_float16(content: bytes) -> bytes:
    """The file with every constant and every result rounded, to try on a CPU. A GPU may also round within its sums."""
    file = Flatbuffer(content)
    for graph in file.model.subgraphs:
        for index in range(len(graph.tensors)):
            if (value := file.constant(graph, index)) is not None and value.dtype == np.float32:
                file.set_value(graph, index, value.astype(np.float16).astype(np.float32))
    file.replace_operators(_rounded)
    return file.to_bytes()


def _rounded(file: Flatbuffer, graph: Any, operator: Any) -> list[Any]:
    operators = [operator]
    for place, result in enumerate(operator.outputs):
        if graph.tensors[result].type == schema.TensorType.FLOAT32:
            operator.outputs[place], half = (file.add_tensor(graph, result, kind) for kind in ("float32", "float16"))
            operators.append(file.new_operator("CAST", 5, [operator.outputs[place]], [half]))
            operators.append(file.new_operator("CAST", 5, [half], [result]))
    return operators
