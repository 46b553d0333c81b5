"""Stores the large weights of a TFLite file in fewer bits.

TensorFlow's converter quantises every constant, which turns epsilons into zeros and silence into NaN. Here only the
weights of matrix products and convolutions change. Norms, residual sums, masks and clustering stay in float32.

ai-edge-quantizer 0.10 is not used. It pins another LiteRT, and refuses our files because tensor names repeat. With the
names mended, its dynamic recipe gave a TDCN of the same size that agreed with float32 to 30 dB, where this gives 42.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from kerasep.conversion.flatbuffer import Flatbuffer

Ranges = Mapping[tuple[int, int], tuple[float, float]]
"""The least and greatest value of tensors, by the index of their subgraph and their index in it."""

SMALLEST = 1024
"""Tensors with fewer values than this keep their precision: they are norms, biases and constants."""

_LARGE_BASIS = 2**17
_WEIGHTED = ("FULLY_CONNECTED", "CONV_2D", "TRANSPOSE_CONV", "BATCH_MATMUL")
# The operator versions that brought per-channel int8 weights, with float32 and with int8 activations.
_DYNAMIC_VERSIONS = {"FULLY_CONNECTED": 12, "CONV_2D": 5}
_INT8_VERSIONS = {"FULLY_CONNECTED": 5, "CONV_2D": 3}


def to_float16(file: Flatbuffer, only_exact: bool = False) -> None:
    """Halves the large float32 constants; with `only_exact`, those alone that lose nothing by it."""
    for graph, index, value in _large_constants(file):
        if not only_exact or np.array_equal(value.astype(np.float16), value):
            _store(file, graph, index, value.astype(np.float16))


def to_exact_int8(file: Flatbuffer) -> None:
    """Stores in int8 the large float32 constants that lose nothing by it. They are widened again on loading."""
    for graph, index, value in _large_constants(file):
        step = int8_step(value)
        if np.array_equal(np.round(value / step) * step, value):
            _store(file, graph, index, (value / step).astype(np.int8), _parameters(np.array([step])))


def int8_step(value: np.ndarray) -> float:
    """The least power of two at which int8 spans a tensor. Its multiples are exact in float32."""
    return float(2 ** np.ceil(np.log2(np.abs(value).max() / 127)))


def _large_constants(file: Flatbuffer) -> Iterator[tuple[Any, int, np.ndarray]]:
    for graph in file.model.subgraphs:
        for index in reversed(range(len(graph.tensors))):
            value = file.constant(graph, index)
            if value is not None and value.dtype == np.float32 and fits_float16(value):
                yield graph, index, value


def _store(file: Flatbuffer, graph: Any, index: int, value: np.ndarray, quantization: Any = None) -> None:
    """Puts a narrower constant in a tensor's place, with the operator that widens it."""
    stored = file.add_tensor(graph, index, value.dtype.name, value, quantization)
    file.set_value(graph, index, None)
    version = 3 if quantization is None else 5 if len(quantization.scale) > 1 else 2
    graph.operators.insert(0, file.new_operator("DEQUANTIZE", version, [stored], [index]))


def fits_float16(value: np.ndarray) -> bool:
    """Whether a tensor is worth halving, and lies in the range where float16 keeps its precision."""
    return value.ndim > 1 and value.size >= SMALLEST and 1e-3 < np.abs(value).max() < 6e4


def to_int8(file: Flatbuffer, ranges: Ranges | None = None) -> None:
    """Gives the masker's products int8 weights, and stores the other large constants in fewer bits.

    A product whose input and output have `ranges` runs on int8 activations of those ranges. Any other quantises its
    input as it runs.
    """
    chosen = list(int8_products(file))
    for number, graph, operator in chosen:
        weights = operator.inputs[1]
        value = file.constant(graph, weights)
        if value is not None and value.dtype == np.float32:
            file.set_value(graph, weights, *_quantized_weights(value))
        limits = [(ranges or {}).get((number, index)) for index in (operator.inputs[0], operator.outputs[0])]
        name = file.name_of(operator)
        if limits[0] and limits[1]:
            operator.opcodeIndex = file.opcode(name, _INT8_VERSIONS[name])
            _quantize_activations(file, graph, operator, limits[0], limits[1])
        else:
            operator.opcodeIndex = file.opcode(name, _DYNAMIC_VERSIONS[name])
            if name == "FULLY_CONNECTED":
                operator.builtinOptions.asymmetricQuantizeInputs = True
    _store_large_bases_in_int8(file)
    to_float16(file)


def int8_products(file: Flatbuffer) -> Iterator[tuple[int, Any, Any]]:
    """Yields the subgraph's index, the subgraph and the operator for each product that can take int8 weights."""
    bases = _bases(file)
    for number, graph in enumerate(file.model.subgraphs):
        products = [operator for operator in graph.operators if file.name_of(operator) in _INT8_VERSIONS]
        others = set(map(id, graph.operators)) - set(map(id, products))
        needed_in_float = {index for operator in graph.operators if id(operator) in others for index in operator.inputs}
        for operator in products:
            weights = file.constant(graph, operator.inputs[1])
            if weights is None or weights.size < SMALLEST or operator.inputs[1] in needed_in_float:
                continue
            if weights.tobytes() not in bases:
                yield number, graph, operator


def _store_large_bases_in_int8(file: Flatbuffer) -> None:
    """A Fourier matrix can outweigh the masker. It is widened again on loading, so the signal stays in float32."""
    for graph, operator in file.operators():
        value = file.constant(graph, operator.inputs[1]) if file.name_of(operator) in _INT8_VERSIONS else None
        if value is not None and value.dtype == np.float32 and value.size >= _LARGE_BASIS:
            _store(file, graph, operator.inputs[1], *_quantized_weights(value))


def _bases(file: Flatbuffer) -> set[bytes]:
    """The weights of the products nearest to the input and the output, which are the analysis and the synthesis.

    They see the waveform, whose quiet parts lie further under its peaks than eight bits reach.
    """
    graph = file.model.subgraphs[0]
    found = set()
    for forward in (True, False):
        reached = set(graph.inputs if forward else graph.outputs)
        for operator in graph.operators if forward else reversed(graph.operators):
            near, far = (operator.inputs, operator.outputs) if forward else (operator.outputs, operator.inputs)
            name = file.name_of(operator)
            if name == "SHAPE" or reached.isdisjoint(near):
                continue
            weights = file.constant(graph, operator.inputs[1]) if name in _WEIGHTED else None
            if weights is None:
                reached.update(far)
            else:
                found.add(weights.tobytes())
    return found


def _quantized_weights(value: np.ndarray) -> tuple[np.ndarray, Any]:
    """Symmetric, with one scale for each output channel, which is the first axis."""
    peaks = np.abs(value).max(axis=tuple(range(1, value.ndim)), keepdims=True)
    scales = np.maximum(peaks, 1e-4 * peaks.max() + 1e-12) / 127
    return np.round(value / scales).astype(np.int8), _parameters(scales.ravel())


def _quantize_activations(
    file: Flatbuffer, graph: Any, operator: Any, input_range: tuple[float, float], output_range: tuple[float, float]
) -> None:
    float_input, float_output = operator.inputs[0], operator.outputs[0]
    input_parameters = _spanning(*input_range)
    operator.inputs[0] = file.add_tensor(graph, float_input, "int8", quantization=input_parameters)
    operator.outputs[0] = file.add_tensor(graph, float_output, "int8", quantization=_spanning(*output_range))
    bias = file.constant(graph, operator.inputs[2]) if len(operator.inputs) > 2 else None
    if bias is not None:
        scales = input_parameters.scale * graph.tensors[operator.inputs[1]].quantization.scale
        steps = np.clip(np.round(bias / scales.astype(np.float64)), -(2**30), 2**30)
        operator.inputs[2] = file.add_tensor(graph, operator.inputs[2], "int32", steps, _parameters(scales))
    position = next(position for position, other in enumerate(graph.operators) if other is operator)
    graph.operators[position : position + 1] = [
        file.new_operator("QUANTIZE", 2, [float_input], operator.inputs[:1]),
        operator,
        file.new_operator("DEQUANTIZE", 2, operator.outputs, [float_output]),
    ]


def _spanning(least: float, greatest: float) -> Any:
    least, greatest = min(least, 0.0), max(greatest, 0.0)
    scale = max(greatest - least, 1e-6) / 255
    return _parameters(np.array([scale]), round(-128 - least / scale))


def _parameters(scales: np.ndarray, zero_point: int = 0) -> Any:
    parameters = schema.QuantizationParametersT()
    parameters.scale = scales.astype(np.float32)
    parameters.zeroPoint = np.full(len(scales), zero_point, np.int64)
    return parameters
