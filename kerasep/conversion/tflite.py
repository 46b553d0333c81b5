"""Converts a plan to a float32 TFLite file of builtin operators."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import tensorflow as tf

from kerasep import quiet
from kerasep.backends.tensorflow.internals import converter_error
from kerasep.conversion import in_place, loops, rewrites, shape_guards, tracing
from kerasep.conversion.flatbuffer import Flatbuffer
from kerasep.conversion.forms import FORMS
from kerasep.conversion.plan import DEFAULT, Plan
from kerasep.errors import ModelError
from kerasep.layers import forms, internals
from kerasep.metadata import METADATA_NAME
from kerasep.runtime.backends import checksums


def convert(plan: Plan) -> bytes:
    with forms.using(FORMS):
        graphs = tracing.trace(plan, batch_size=1)
    with tempfile.TemporaryDirectory() as folder, quiet.silenced_stderr(), contextlib.redirect_stdout(io.StringIO()):
        tracing.save(graphs, Path(folder))
        converter = tf.lite.TFLiteConverter.from_saved_model(folder, signature_keys=list(graphs))
        converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS]
        try:
            file = Flatbuffer(converter.convert())
        except converter_error() as error:
            raise _unconvertible(plan, str(error)) from error
    file.shorten_names()
    loops.unroll_outer_loops(file)
    rewrites.for_xnnpack(file)
    shape_guards.add(file, plan.metadata.num_sources)
    in_place.protect_shared_tensors(file)
    file.put_first(DEFAULT)
    file.set_metadata(METADATA_NAME, checksums.metadata_json(plan.metadata))
    return file.to_bytes()


def _unconvertible(plan: Plan, report: str) -> ModelError:
    """The converter's report locates each failure by its name scopes, which are the layers' names."""
    failure = next((line for line in report.splitlines() if "error:" in line), report.strip().partition("\n")[0])
    layers = {layer.name: layer for layer in internals.all_layers(plan.model, include_self=False)}
    scopes = (scope for path in re.findall(r'"([^"]*/[^"]*)"', failure) for scope in reversed(path.split("/")))
    # TensorFlow numbers a scope that it meets again.
    names = (name for scope in scopes for name in (scope.rpartition("_")[0], scope) if name in layers)
    layer = layers.get(next(names, ""))
    culprit = f"the layer {layer.name!r} ({type(layer).__name__})" if layer else "the model"
    operator = re.search(r"'tf\.(\w+)'", failure)
    cause = f"TFLite has no builtin operator for its {operator[1]}" if operator else failure.rpartition("): ")[2][:200]
    remedy = "Export a SavedModel" + ("." if plan.metadata.samples else ", or try a fixed length with --samples.")
    return ModelError(f"{culprit} cannot be converted: {cause}. {remedy}")
