"""Converts a plan to a float32 TFLite file of builtin operators."""

import contextlib
import io
import tempfile
from pathlib import Path
from typing import Any

import tensorflow as tf

from kerasep.backends.tensorflow.internals import converter_error
from kerasep.conversion import gpu, in_place, loops, micro, rewrites, shape_guards, tracing, whole_clip_forms
from kerasep.conversion.flatbuffer import Flatbuffer
from kerasep.conversion.forms import FORMS
from kerasep.conversion.plan import Plan
from kerasep.errors import ModelError, first_line
from kerasep.host import quiet
from kerasep.layers import forms
from kerasep.metadata import METADATA_NAME
from kerasep.runtime.backends import checksums


def convert(plan: Plan, target: str = "cpu") -> bytes:
    with forms.using({"cpu": whole_clip_forms.FORMS, "gpu": gpu.FORMS, "micro": FORMS}[target]):
        graphs = tracing.trace(plan, batch_size=1)
    with tempfile.TemporaryDirectory() as folder, quiet.silenced_stderr(), contextlib.redirect_stdout(io.StringIO()):
        tracing.save(graphs, Path(folder))
        converter = tf.lite.TFLiteConverter.from_saved_model(folder, signature_keys=list(graphs))
        converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS]
        try:
            file = Flatbuffer(converter.convert())
        except converter_error() as error:
            raise _unconvertible(plan, error) from error
    file.shorten_names()
    loops.unroll_outer_loops(file)
    if target == "micro":
        micro.rewrite(file)
    else:
        rewrites.for_xnnpack(file)
        shape_guards.add(file, {name: plan.num_sources(name) for name in plan.entries})
    if target == "gpu":
        gpu.rewrite(file)
    in_place.protect_shared_tensors(file)
    file.put_first(next(iter(plan.entries)))
    file.set_metadata(METADATA_NAME, checksums.metadata_json(plan.metadata))
    return file.to_bytes()


def _unconvertible(plan: Plan, error: Any) -> ModelError:
    remedy = "Export a SavedModel" + ("." if plan.metadata.samples else ", or try a fixed length with --samples.")
    operator = next((each.operator.name.removeprefix("tf.") for each in error.errors if each.operator.name), None)
    if operator is None:
        return ModelError(f"the model cannot be converted: {first_line(error)[:200].rstrip('.')}. {remedy}")
    with forms.using(FORMS):
        culprit = tracing.maker_of(operator, plan)
    return ModelError(f"{culprit} cannot be converted: TFLite has no builtin operator for its {operator}. {remedy}")
