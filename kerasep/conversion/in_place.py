"""Keeps LiteRT's own kernels from overwriting a tensor that is still to be read.

Its memory planner lets a view share its input's buffer, and lets some operators write over an input. Before it allows
the latter, it counts the readers of that input and of the buffer's first owner, but of no tensor between the two. So
`a + b`, read by one operator and through a RESHAPE by a MUL, can be overwritten before the first has read it.
"""

from collections import defaultdict
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from kerasep.conversion.flatbuffer import Flatbuffer

# The kernels that set `inplace_operator`, with and without `kTfLiteInplaceOpDataUnmodified`.
_VIEWS = ("RESHAPE", "SQUEEZE", "EXPAND_DIMS", "BITCAST")
_OVERWRITERS = ("ADD", "SUB", "MUL", "DIV", "SOFTMAX", "DYNAMIC_UPDATE_SLICE")


def protect_shared_tensors(file: Flatbuffer) -> bool:
    """Gives each view through which that can happen a copy to look at. Returns whether there was one."""
    unsafe = [(graph, view) for graph in file.model.subgraphs for view in _unsafe_views(file, graph)]
    for graph, view in unsafe:
        graph.operators.insert(graph.operators.index(view), copy := _copy(file, graph, view.inputs[0]))
        view.inputs[0] = copy.outputs[0]
    return bool(unsafe)


def _unsafe_views(file: Flatbuffer, graph: Any) -> list[Any]:
    """The order of the operators is left out of account, since a delegate changes it."""
    readers = defaultdict(list)
    for operator in graph.operators:
        for index in operator.inputs:
            readers[index].append(operator)

    def may_share_a_buffer(operator: Any) -> bool:
        if file.name_of(operator) not in _OVERWRITERS:
            return file.name_of(operator) in _VIEWS
        return any(len(readers[index]) == 1 and file.constant(graph, index) is None for index in operator.inputs)

    def may_be_overwritten(index: int) -> bool:
        if len(readers[index]) == 1 and file.name_of(readers[index][0]) in _OVERWRITERS:
            return True
        return any(may_be_overwritten(view.outputs[0]) for view in views_of(index))

    def views_of(index: int) -> list[Any]:
        return [reader for reader in readers[index] if file.name_of(reader) in _VIEWS and reader.inputs[0] == index]

    sharing = [operator.outputs[0] for operator in graph.operators if may_share_a_buffer(operator)]
    views = (view for index in sharing if len(readers[index]) > 1 for view in views_of(index))
    return [view for view in views if may_be_overwritten(view.outputs[0])]


def _copy(file: Flatbuffer, graph: Any, index: int) -> Any:
    """A product with 1, which every delegate takes. It cannot work in place, because its input has other readers."""
    dtype = file.dtype_of(graph, index)
    one = file.add_constant(graph, np.ones((), dtype))
    return file.new_operator("MUL", 1, [index, one], [file.add_tensor(graph, index, dtype)], schema.MulOptionsT())
