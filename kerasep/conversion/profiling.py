"""How much of a TFLite file runs on XNNPACK, and how fast an export runs."""

import dataclasses
import functools
import time
from collections import Counter
from collections.abc import Callable

import numpy as np
from ai_edge_litert.interpreter import Interpreter

from kerasep.backends.tensorflow import internals
from kerasep.conversion import probes
from kerasep.conversion.flatbuffer import Flatbuffer
from kerasep.conversion.plan import Plan
from kerasep.host import quiet
from kerasep.runtime.backends.backend import DEFAULT, STREAM, Backend

_SECONDS = (1, 4)
_PATIENCE_SECONDS = 1.0


@dataclasses.dataclass(frozen=True)
class Coverage:
    """XNNPACK's share of one signature, not counting the bodies of loops.

    Attributes:
        delegated: The number of operators that it runs.
        partitions: The number of stretches that they form. Each costs a hand-over.
        left: The other operators, counted by name.
    """

    delegated: int
    partitions: int
    left: Counter[str]


def coverage(content: bytes, signature: str = DEFAULT) -> Coverage:
    file = Flatbuffer(content)
    if file.signature_graphs()[signature]:  # The interpreter lists the nodes of the first subgraph only.
        file.put_first(signature)
        content = file.to_bytes()
    with quiet.silenced_stderr():
        interpreter = Interpreter(model_content=content, num_threads=1)
        interpreter.allocate_tensors()
    partitions = [node for node in internals.nodes_of(interpreter) if node["op_name"] == "DELEGATE"]
    graph = file.model.subgraphs[0]
    producer = {output: number for number, operator in enumerate(graph.operators) for output in operator.outputs}
    delegated = set()
    for partition in partitions:
        pending, boundary = list(partition["outputs"]), set(partition["inputs"])
        while pending:
            tensor = pending.pop()
            if tensor in producer and tensor not in boundary and producer[tensor] not in delegated:
                delegated.add(producer[tensor])
                pending += graph.operators[producer[tensor]].inputs
    left = [file.name_of(operator) for number, operator in enumerate(graph.operators) if number not in delegated]
    return Coverage(len(delegated), len(partitions), Counter(left))


def speed(backend: Backend, plan: Plan) -> float:
    """Seconds of audio separated in a second. A slow model is timed on the shorter mixture only."""
    metadata = plan.metadata
    for seconds in _SECONDS:
        mixture = probes.voices(metadata, metadata.samples or seconds * metadata.sample_rate)
        taken = _least_seconds(functools.partial(backend.run, DEFAULT, mixture=mixture[None], **plan.extra_inputs()), 3)
        if metadata.samples or taken > _PATIENCE_SECONDS / 4:
            break
    return len(mixture) / metadata.sample_rate / taken


def block_seconds(backend: Backend, plan: Plan) -> float:
    """The time for one block of a stream."""
    shapes = plan.entries[STREAM].shapes(batch_size=1)
    block, state = probes.voices(plan.metadata, shapes["mixture"][1])[None], np.zeros(shapes["state"], np.float32)
    return _least_seconds(lambda: backend.run(STREAM, mixture=block, state=state), 20)


def _least_seconds(call: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
        if sum(times) > _PATIENCE_SECONDS:
            break
    return min(times)
