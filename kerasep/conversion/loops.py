"""Unrolls the loops that only repeat an inner loop and join its results, which is how an LSTM is written for TFLite.

The copies share the inner loop's subgraphs, so the file hardly grows. What the outer loop gathered was copied at each
of its turns, and is then copied once.
"""

import copy
from collections import Counter
from typing import Any

from kerasep.conversion.flatbuffer import Flatbuffer

_MOST_TURNS = 32


def unroll_outer_loops(file: Flatbuffer) -> None:
    graphs, unused = file.model.subgraphs, set()
    for graph, operator in file.operators():
        if file.name_of(operator) == "WHILE" and (turns := _fixed_turns(file, graph, operator)):
            options = operator.builtinOptions
            unrolled = _unrolled(graph, operator, graphs[options.bodySubgraphIndex], turns)
            place = graph.operators.index(operator)
            graph.operators[place : place + 1] = unrolled
            _join_concatenations(file, graph, unrolled)
            _drop_unread_additions(file, graph)
            unused |= {options.condSubgraphIndex, options.bodySubgraphIndex}
    file.remove_subgraphs(unused)


def _fixed_turns(file: Flatbuffer, graph: Any, loop: Any) -> int | None:
    """The turns of a loop that holds another, if it counts from 0 up to a small constant."""
    condition = file.model.subgraphs[loop.builtinOptions.condSubgraphIndex]
    body = file.model.subgraphs[loop.builtinOptions.bodySubgraphIndex]
    if "WHILE" not in map(file.name_of, body.operators) or list(map(file.name_of, condition.operators)) != ["LESS"]:
        return None
    counter, limit = condition.operators[0].inputs
    if counter not in condition.inputs or not set(loop.outputs).isdisjoint(graph.outputs):
        return None
    place = list(condition.inputs).index(counter)
    step = next((operator for operator in body.operators if body.outputs[place] in operator.outputs), None)
    counts_up = (
        step is not None
        and file.name_of(step) == "ADD"
        and step.inputs[0] == body.inputs[place]
        and file.constant(body, step.inputs[1]) == 1
        and file.constant(graph, loop.inputs[place]) == 0
    )
    turns = file.constant(condition, limit)
    return turns.item() if counts_up and turns is not None and 0 < turns <= _MOST_TURNS else None


def _unrolled(graph: Any, loop: Any, body: Any, turns: int) -> list[Any]:
    def adopted(index: int) -> int:
        graph.tensors.append(copy.copy(body.tensors[index]))
        return len(graph.tensors) - 1

    computed = [index for operator in body.operators for index in operator.outputs]
    constants = {index: adopted(index) for index in range(len(body.tensors)) if index not in {*computed, *body.inputs}}
    operators, carried = [], loop.inputs
    for _ in range(turns):
        renamed = {-1: -1, **constants, **dict(zip(body.inputs, carried, strict=True))}
        renamed |= {index: adopted(index) for index in computed}
        operators += [_with_tensors(copy.copy(operator), renamed) for operator in body.operators]
        carried = [renamed[index] for index in body.outputs]
    results = dict(zip(loop.outputs, carried, strict=True))
    for operator in graph.operators:
        operator.inputs = [results.get(index, index) for index in operator.inputs]
    return operators


def _with_tensors(operator: Any, renamed: dict[int, int]) -> Any:
    operator.inputs = [renamed[index] for index in operator.inputs]
    operator.outputs = [renamed[index] for index in operator.outputs]
    return operator


def _join_concatenations(file: Flatbuffer, graph: Any, operators: list[Any]) -> None:
    """`concat(concat(a, b), c)` becomes `concat(a, b, c)`."""
    readers = Counter(index for operator in graph.operators for index in operator.inputs)
    earlier: dict[tuple[int, int], Any] = {}
    for operator in operators:
        if file.name_of(operator) != "CONCATENATION":
            continue
        axis, parts = operator.builtinOptions.axis, []
        for index in operator.inputs:
            if readers[index] == 1 and (inner := earlier.get((index, axis))):
                graph.operators.remove(inner)
                parts += inner.inputs
            else:
                parts.append(index)
        operator.inputs = parts
        earlier[operator.outputs[0], axis] = operator


def _drop_unread_additions(file: Flatbuffer, graph: Any) -> None:
    """They counted the turns."""
    read, kept = set(graph.outputs), []
    for operator in reversed(graph.operators):
        if file.name_of(operator) != "ADD" or operator.outputs[0] in read:
            read.update(operator.inputs)
            kept.append(operator)
    graph.operators = kept[::-1]
