"""Writes TensorBoard's event files. Its own writer would import TensorFlow wherever that is installed."""

import io
import os
import time
from pathlib import Path

import numpy as np
import soundfile
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.audio import metadata as audio_metadata
from tensorboard.plugins.scalar.summary_v2 import scalar_pb
from tensorboard.summary.writer.record_writer import RecordWriter
from tensorboard.util.tensor_util import make_tensor_proto


class EventFile:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"events.out.tfevents.{int(time.time())}.{os.getpid()}"
        self._records = RecordWriter(path.open("ab"))
        self._write(file_version="brain.Event:2")

    def scalar(self, name: str, value: float, step: int) -> None:
        self._write(step=step, summary=scalar_pb(name, value))

    def audio(self, name: str, signal: np.ndarray, sample_rate: int, step: int) -> None:
        wav = io.BytesIO()
        soundfile.write(wav, signal, sample_rate, "PCM_16", format="WAV")
        metadata = audio_metadata.create_summary_metadata(None, None, audio_metadata.Encoding.Value("WAV"))
        clips = make_tensor_proto(np.array([[wav.getvalue(), b""]], object))
        self._write(step=step, summary=Summary(value=[Summary.Value(tag=name, metadata=metadata, tensor=clips)]))

    def close(self) -> None:
        self._records.close()

    def _write(self, **fields: object) -> None:
        self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
        self._records.flush()
