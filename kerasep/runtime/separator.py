"""A model, made to take any rate, any channels and any length."""

from typing import Any

import numpy as np

from kerasep.files import PathLike
from kerasep.metadata import Metadata
from kerasep.runtime.backends.backend import Backend
from kerasep.runtime.backends.opening import open_backend
from kerasep.runtime.stages.pipeline import Pipeline
from kerasep.runtime.stages.recording import Recording
from kerasep.runtime.stream import Stream


def load(model: PathLike | Any, *, threads: int | None = None, num_sources: int | None = None) -> "Separator":
    """Opens a model for separating. A preset or a `.tflite` file runs on LiteRT, without TensorFlow.

    Arguments:
        model: A preset's name, a run folder, a `.keras` or `.tflite` file, a SavedModel or its parent folder, or a
            kerasep model in memory.
        threads: By default one for each core, up to 8.
        num_sources: How many talkers an attractor network is to find, if not as many as in training.
    """
    return Separator(open_backend(model, threads, num_sources))


class Separator:
    """Separates recordings. `kerasep.load` makes one.

    ```python
    audio, sample_rate = kerasep.audio.read("talk.mp3")
    first, second = kerasep.load("speech2").separate(audio, sample_rate)
    ```
    """

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    @property
    def metadata(self) -> Metadata:
        return self.backend.metadata

    @property
    def sample_rate(self) -> int:
        """The rate that the model works at. `separate` takes any."""
        return self.metadata.sample_rate

    @property
    def channels(self) -> int:
        return self.metadata.channels

    @property
    def source_names(self) -> tuple[str, ...]:
        return tuple(self.metadata.source_names)

    @property
    def latency(self) -> int:
        """The delay of `stream()`, in samples. Raises `ModelError` if the model cannot stream."""
        return self.stream().latency

    def separate(self, audio: np.ndarray, sample_rate: int, centroids: np.ndarray | None = None) -> np.ndarray:
        """Maps `(samples[, channels])` to float32 `(sources, samples[, channels])`, at the same rate and level.

        Integers are first brought to a full scale of 1, so int16 samples are divided by 32,768.

        With the `centroids` of another recording, each talker comes out where they did in that one.
        """
        recording = Recording.from_array(audio, sample_rate)
        sources = np.empty((len(self.source_names), recording.expected_samples, recording.channels), np.float32)
        position = 0
        for block in Pipeline(self.backend).separate(recording, centroids):
            sources[:, position : position + len(block)] = block.swapaxes(0, 1)
            position += len(block)
        return sources[..., 0] if np.ndim(audio) == 1 else sources

    def centroids(self, audio: np.ndarray, sample_rate: int) -> np.ndarray:
        """Returns `(sources, dim)`: a vector for each talker. Only clustering models, such as Wavesplit, have them."""
        return Pipeline(self.backend).centroids(Recording.from_array(audio, sample_rate))

    def stream(self) -> Stream:
        """Starts separating a live signal, with a causal or fixed-lag model. Streams are independent of each other."""
        return Stream(self.backend)
