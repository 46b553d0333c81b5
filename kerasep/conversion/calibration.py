"""Finds the ranges of a float32 TFLite file's activations on real mixtures."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter

from kerasep.conversion import quantization
from kerasep.conversion.flatbuffer import Flatbuffer
from kerasep.conversion.plan import Plan, signal_shape
from kerasep.host import quiet
from kerasep.runtime.backends.backend import DEFAULT, STREAM

_SECONDS = 4
_MOST_BLOCKS = 64
_REDUCTIONS = ("REDUCE_MIN", "REDUCE_MAX")


def activation_ranges(content: bytes, plan: Plan, mixtures: Iterable[np.ndarray]) -> quantization.Ranges:
    """The range of each int8 product's input and output: the median over mixtures of its least and greatest values.

    The median lets a rare peak clip, which costs less than the coarser steps that would hold it. Products inside a
    recurrent loop cannot be watched, and get no range.
    """
    file = Flatbuffer(content)
    graph_of = file.signature_graphs()
    watched: dict[int, set[int]] = defaultdict(set)
    for number, _, operator in quantization.int8_products(file):
        watched[number] |= {operator.inputs[0], operator.outputs[0]}
    for signature in file.model.signatureDefs:
        _add_extremes_to_outputs(file, signature, watched[signature.subgraphIndex])
    with quiet.silenced_stderr():
        interpreter = Interpreter(model_content=file.to_bytes())
        interpreter.allocate_tensors()
    extremes = defaultdict(list)
    for mixture in mixtures:
        seen: dict[tuple[int, int], tuple[float, float]] = {}
        for signature, outputs in _run_signatures(interpreter, plan, _fitted(mixture, plan)):
            number = graph_of[signature]
            for index in watched[number]:
                low, high = (float(outputs[f"{name} {index}"]) for name in _REDUCTIONS)
                least, greatest = seen.get((number, index), (0.0, 0.0))
                seen[number, index] = min(least, low), max(greatest, high)
        for key, limits in seen.items():
            extremes[key].append(limits)
    medians = {key: np.median(limits, axis=0) for key, limits in extremes.items()}
    return {key: (float(least), float(greatest)) for key, (least, greatest) in medians.items()}


def _add_extremes_to_outputs(file: Flatbuffer, signature: Any, watched: set[int]) -> None:
    """Each tensor is reduced as soon as it is made. Keeping them all to look at would take gigabytes."""
    graph = file.model.subgraphs[signature.subgraphIndex]

    def reduction(name: str, index: int) -> Any:
        axes = file.add_constant(graph, np.arange(len(graph.tensors[index].shape), dtype=np.int32))
        result = file.add_constant(graph, np.zeros((), np.float32))
        file.set_value(graph, result, None)
        output = schema.TensorMapT()
        output.name, output.tensorIndex = f"{name} {index}".encode(), result
        signature.outputs.append(output)
        graph.outputs = [*graph.outputs, result]
        return file.new_operator(name, 1, [index, axes], [result], schema.ReducerOptionsT())

    def reductions(indices: Iterable[int]) -> list[Any]:
        return [reduction(name, index) for index in indices if index in watched for name in _REDUCTIONS]

    made = {index for operator in graph.operators for index in operator.outputs}
    operators = reductions(sorted(watched - made))
    graph.operators = operators + [new for old in graph.operators for new in (old, *reductions(old.outputs))]


def _fitted(mixture: np.ndarray, plan: Plan) -> np.ndarray:
    """Cut or repeated to the file's length."""
    samples = plan.metadata.samples or min(len(mixture), _SECONDS * plan.metadata.sample_rate)
    return np.resize(mixture, signal_shape(plan.metadata, samples))


def _run_signatures(interpreter: Interpreter, plan: Plan, mixture: np.ndarray) -> Iterator[tuple[str, Any]]:
    """Yields a signature's name and outputs for each call of it."""
    run = interpreter.get_signature_runner
    yield DEFAULT, run(DEFAULT)(mixture=mixture[None], **plan.extra_inputs())
    if plan.clusters:
        yield "embed", (outputs := run("embed")(mixture=mixture[None]))
        yield "separate_with", run("separate_with")(mixture=mixture[None], centroids=outputs["centroids"])
    if STREAM in plan.entries:
        shapes = plan.entries[STREAM].shapes(batch_size=1)
        state = np.zeros(shapes["state"], np.float32)
        for block in np.resize(mixture[len(mixture) // 4 :], (_MOST_BLOCKS, *shapes["mixture"])):
            yield STREAM, (outputs := run(STREAM)(mixture=block, state=state))
            state = outputs["next_state"]
