"""Graphs of views and arithmetic give NumPy's results on LiteRT's own kernels."""

import flatbuffers
import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter, OpResolverType
from hypothesis import given, settings
from hypothesis import strategies as st

import kerasep
from kerasep.conversion import in_place
from kerasep.conversion.flatbuffer import Flatbuffer
from kerasep.runtime.backends import litert

INPUT = np.linspace(0.1, 0.9, 8, dtype=np.float32)[None]
OPERATORS = {
    "RESHAPE": (lambda x: x, None, np.int32([1, 8])),
    "ABS": (np.abs, None, None),
    "SOFTMAX": (lambda x: np.exp(x) / np.exp(x).sum(), schema.SoftmaxOptionsT, None),
    "ADD": (lambda x: x + 0.3, schema.AddOptionsT, np.float32([0.3])),
    "SUB": (lambda x: x - 0.2, schema.SubOptionsT, np.float32([0.2])),
    "MUL": (lambda x: x * 1.5, schema.MulOptionsT, np.float32([1.5])),
    "DIV": (lambda x: x / 3, schema.DivOptionsT, np.float32([3])),
}
# Each step is an operator and the number of the tensor that it reads, where 0 is the input.
CHAIN_OF_VIEWS = [("ABS", 0), ("RESHAPE", 1), ("RESHAPE", 2), ("MUL", 3), ("ABS", 2)]
VIEW_OF_A_SUM = [("ABS", 0), ("ADD", 1), ("RESHAPE", 2), ("DIV", 3), ("ABS", 2)]


def graph_of(steps):
    """A file whose output joins every tensor that no step reads, and the value of that."""
    model, graph, signature = schema.ModelT(), schema.SubGraphT(), schema.SignatureDefT()
    model.version, model.subgraphs, model.buffers, model.operatorCodes = 3, [graph], [schema.BufferT()], []
    builder = flatbuffers.Builder(0)
    builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
    file = Flatbuffer(bytes(builder.Output()))
    graph = file.model.subgraphs[0]
    graph.tensors, file.model.operatorCodes = [], []
    tensors, values = [file.add_constant(graph, INPUT) for _ in range(len(steps) + 2)], [INPUT]
    for index in tensors:
        file.set_value(graph, index, None)
    for output, (name, read) in enumerate(steps, 1):
        function, options_class, constant = OPERATORS[name]
        options = options_class and options_class()
        if name == "SOFTMAX":
            options.beta = 1.0
        inputs = [read] + ([] if constant is None else [file.add_constant(graph, constant)])
        graph.operators.append(file.new_operator(name, 1, inputs, [output], options))
        values.append(function(values[read]))
    unread = sorted(set(tensors[:-1]) - {read for _, read in steps})
    graph.operators.append(file.new_operator("CONCATENATION", 1, unread, tensors[-1:], schema.ConcatenationOptionsT()))
    graph.inputs, graph.outputs = tensors[:1], tensors[-1:]
    signature.signatureKey, signature.inputs, signature.outputs = (
        b"serving_default",
        *([schema.TensorMapT()] for _ in "io"),
    )
    signature.inputs[0].name, signature.outputs[0].name, signature.outputs[0].tensorIndex = (
        b"mixture",
        b"sources",
        tensors[-1],
    )
    file.model.signatureDefs = [signature]
    return file, np.concatenate([values[index] for index in unread])


def on_plain_kernels(file):
    kernels = OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES
    interpreter = Interpreter(model_content=file.to_bytes(), experimental_op_resolver_type=kernels)
    return interpreter.get_signature_runner()(mixture=INPUT)["sources"]


@pytest.mark.parametrize("steps", [CHAIN_OF_VIEWS, VIEW_OF_A_SUM], ids=["chain of views", "view of a sum"])
def test_a_reader_between_a_buffers_owner_and_its_overwriter_is_protected_once(steps):
    file, expected = graph_of(steps)
    assert in_place.protect_shared_tensors(file)
    np.testing.assert_allclose(on_plain_kernels(file), expected, atol=1e-5)
    assert not in_place.protect_shared_tensors(file)


@settings(max_examples=400)
@given(st.lists(st.tuples(st.sampled_from([*OPERATORS, *["RESHAPE"] * 4]), st.integers(0, 2)), min_size=4, max_size=12))
def test_any_graph_of_views_and_arithmetic_is_right(choices):
    steps = [(name, max(number - back, 1)) for number, (name, back) in enumerate(choices, 1)]
    file, expected = graph_of([("ABS", 0), *steps])
    in_place.protect_shared_tensors(file)
    np.testing.assert_allclose(on_plain_kernels(file), expected, atol=1e-4)


def test_an_earlier_export_is_mended_as_it_is_opened(tmp_path):
    file, expected = graph_of(CHAIN_OF_VIEWS)
    file.set_metadata("kerasep", b'{"format_version": 1, "sample_rate": 8, "channels": 1, "source_names": ["a", "b"]}')
    (tmp_path / "model.tflite").write_bytes(file.to_bytes())
    backend = litert.LiteBackend(tmp_path / "model.tflite", xnnpack=False)
    np.testing.assert_allclose(backend.run("serving_default", mixture=INPUT)["sources"], expected, atol=1e-5)
    assert kerasep.load(tmp_path / "model.tflite").source_names == ("a", "b")
