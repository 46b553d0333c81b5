"""A SavedModel laid out for TensorFlow Serving."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from kerasep.conversion import probes, tracing
from kerasep.conversion.plan import DEFAULT, Plan
from kerasep.metadata import METADATA_NAME, Metadata
from kerasep.runtime.backends import checksums

WAV = "separate_wav"
WARM_UP_NAME = "tf_serving_warmup_requests"
_CANCELLED = 0.1


def write(plan: Plan, folder: Path) -> None:
    """Writes the graphs, the metadata and one warm-up request for each signature."""
    graphs = tracing.trace(plan, batch_size=None)
    tracing.save({**graphs, WAV: _wav_signature(graphs[DEFAULT], plan.metadata)}, folder)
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


def _wav_signature(separate: Any, metadata: Metadata) -> Any:
    """WAV files `(batch,)` to WAV files `(batch, sources)`. Over REST, names that end in _bytes travel as base64."""
    mono = metadata.channels == 1

    def separate_file(wav: tf.Tensor) -> tf.Tensor:
        audio, rate = tf.audio.decode_wav(wav)
        samples, channels = tf.unstack(tf.shape(audio))
        message = f"This model takes WAV files at {metadata.sample_rate} Hz. Resample the file; its rate is"
        checks = [tf.debugging.Assert(rate == metadata.sample_rate, [message, rate])]
        if not mono:
            message = f"This model takes WAV files of 1 or {metadata.channels} channels, and the file has"
            checks.append(tf.debugging.Assert((channels == 1) | (channels == metadata.channels), [message, channels]))
        with tf.control_dependencies(checks):
            mixture = _downmix(audio) if mono else tf.broadcast_to(audio, [samples, metadata.channels])
        if metadata.samples:
            mixture = tf.ensure_shape(mixture, [metadata.samples, *mixture.shape[1:]])
        sources = separate(mixture=mixture[None])["sources"][0]
        sources /= tf.maximum(tf.reduce_max(tf.abs(sources)), 1.0)  # One gain for all, where 16 bits would clip.
        sources = tf.unstack(sources[..., None] if mono else sources, metadata.num_sources)
        return tf.stack([tf.audio.encode_wav(source, rate) for source in sources])

    def signature(wav_bytes: tf.Tensor) -> dict[str, tf.Tensor]:
        each = tf.TensorSpec([metadata.num_sources], tf.string)
        return {
            "sources_bytes": tf.map_fn(separate_file, wav_bytes, fn_output_signature=each, parallel_iterations=1),
            "source_names": tf.tile([list(metadata.source_names)], [tf.size(wav_bytes), 1]),
        }

    return tf.function(signature, autograph=False).get_concrete_function(tf.TensorSpec([None], tf.string, "wav_bytes"))


def _downmix(audio: tf.Tensor) -> tf.Tensor:
    """The channels' mean, or the loudest channel where they would cancel."""
    mean, powers = tf.reduce_mean(audio, axis=1), tf.reduce_mean(tf.square(audio), axis=0)
    cancels = tf.reduce_mean(tf.square(mean)) < _CANCELLED * tf.reduce_mean(powers)
    return tf.where(cancels, tf.gather(audio, tf.argmax(powers), axis=1), mean)


def _warm_up_inputs(plan: Plan) -> dict[str, dict[str, np.ndarray]]:
    metadata = plan.metadata
    mixture = probes.voices(metadata, metadata.samples or metadata.sample_rate)
    requests = {}
    for name, entry in plan.entries.items():
        shapes = entry.shapes(batch_size=1)
        requests[name] = {key: np.zeros(shape, np.float32) for key, shape in shapes.items() if key != "mixture"}
        requests[name]["mixture"] = probes.voices(metadata, shapes["mixture"][1] or len(mixture))[None]
    wav = tf.audio.encode_wav(mixture.reshape(len(mixture), -1), metadata.sample_rate)
    return {**requests, WAV: {"wav_bytes": np.array([wav.numpy()], object)}}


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
