"""A SavedModel laid out for TensorFlow Serving."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import tensorflow as tf

from kerasep.conversion import probes, tracing, wav_signature
from kerasep.conversion.plan import Entry, Plan
from kerasep.metadata import METADATA_NAME
from kerasep.runtime.backends import checksums
from kerasep.runtime.backends.backend import DEFAULT, STREAM

WAV, STREAMS = "separate_wav", "streams"
WARM_UP_NAME = "tf_serving_warmup_requests"


def write(plan: Plan, folder: Path) -> None:
    """Writes the graphs, the metadata and the warm-up requests."""
    plan = _with_many_streams(plan)
    graphs = tracing.trace(plan, batch_size=None)
    tracing.save({**graphs, WAV: wav_signature.around(graphs[DEFAULT], plan.metadata)}, folder)
    extras = folder / "assets.extra"
    extras.mkdir()
    (extras / METADATA_NAME).write_bytes(checksums.metadata_json(plan.metadata, checksums.of_saved_model(folder)))
    with tf.io.TFRecordWriter(str(extras / WARM_UP_NAME)) as writer:
        for signature, inputs in _warm_up_inputs(plan).items():
            writer.write(_prediction_log(signature, inputs))


def next_version(parent: Path) -> Path:
    """The folder after the highest version, since a server loads the highest."""
    taken = [int(child.name) for child in parent.glob("*") if child.name.isascii() and child.name.isdigit()]
    return parent / str(max(taken, default=0) + 1)


def _with_many_streams(plan: Plan) -> Plan:
    """A server's batcher joins requests along their first axis, which the state of `stream` lacks."""
    if STREAM not in plan.entries:
        return plan
    one = plan.entries[STREAM]

    def step(mixture: tf.Tensor, state: tf.Tensor) -> dict[str, tf.Tensor]:
        outputs = tf.vectorized_map(lambda row: one.function(row[0][None], row[1]), (mixture, state), warn=False)
        return {"sources": outputs["sources"][:, 0], "next_state": outputs["next_state"]}

    shapes = {"mixture": ("batch", *one.inputs["mixture"][1:]), "state": ("batch", *one.inputs["state"])}
    metadata = dataclasses.replace(plan.metadata, state_size=one.shapes(batch_size=1)["state"][0])
    return Plan(plan.model, {**plan.entries, STREAMS: Entry(step, shapes)}, metadata)


def _warm_up_inputs(plan: Plan) -> dict[str, dict[str, np.ndarray]]:
    metadata = plan.metadata
    mixture = probes.voices(metadata, metadata.samples or metadata.sample_rate)
    requests = {}
    # With batching on, a request for `stream` would fail, and the server would not load the model.
    for name in (name for name in plan.entries if name != STREAM):
        shapes = plan.entries[name].shapes(batch_size=1)
        requests[name] = {key: np.zeros(shape, np.float32) for key, shape in shapes.items() if key != "mixture"}
        requests[name]["mixture"] = probes.voices(metadata, shapes["mixture"][1] or len(mixture))[None]
    wav = tf.audio.encode_wav(mixture.reshape(len(mixture), -1), metadata.sample_rate)
    return {**requests, WAV: {"wav_bytes": np.array([wav.numpy()], object), **plan.extra_inputs()}}


def _prediction_log(signature: str, inputs: Mapping[str, np.ndarray]) -> bytes:
    """A `tensorflow.serving.PredictionLog`, spelt out because the package that defines it pins TensorFlow's version."""
    model_spec = _field(3, signature.encode())
    entries = (
        _field(1, name.encode()) + _field(2, tf.make_tensor_proto(value).SerializeToString())
        for name, value in inputs.items()
    )
    request = _field(1, model_spec) + b"".join(_field(2, entry) for entry in entries)
    predict_log = _field(1, request)
    return _field(6, predict_log)


def _field(number: int, payload: bytes) -> bytes:
    """A length-delimited protocol buffer field."""
    header, remaining = bytearray([number << 3 | 2]), len(payload)
    while remaining > 0x7F:
        header.append(remaining & 0x7F | 0x80)
        remaining >>= 7
    return bytes([*header, remaining]) + payload
