"""A model, made to take any rate, any channels and any length."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Literal

import numpy as np

from kerasep.errors import ModelError, SettingError
from kerasep.metadata import Metadata, numbered_names
from kerasep.runtime.backends.backend import Backend
from kerasep.runtime.stages.pipeline import Pipeline
from kerasep.runtime.stages.recording import Recording
from kerasep.runtime.stream import Stream
from kerasep.runtime.talkers import casting
from kerasep.runtime.talkers.tracking import most_talkers

Count = int | Literal["auto"] | None
Turns = Iterable[tuple[str, float, float]]


class Separator:
    """Separates recordings. `kerasep.load` makes one.

    ```python
    audio, sample_rate = kerasep.audio.read("talk.mp3")
    first, second = kerasep.load("speech2").separate(audio, sample_rate)
    ```
    """

    def __init__(self, backend: Backend, num_sources: Count = None) -> None:
        if extra := backend.metadata.extra_inputs:
            raise ModelError(
                f"{backend.name}: needs {' and '.join(map(repr, extra))} beside the mixture, so it cannot separate a "
                "recording by itself. Call its signature 'serving_default' from your own program."
            )
        self.backend = backend
        self.talker_count = None if num_sources == backend.metadata.num_sources else num_sources
        if self.talker_count:
            most = most_talkers(backend)
            if self.talker_count != "auto" and self.talker_count > most:
                raise SettingError(f"{backend.name} tells up to {most} talkers apart, not {num_sources}.")

    @property
    def metadata(self) -> Metadata:
        if self.talker_count is None or self.talker_count == "auto":
            return self.backend.metadata
        return dataclasses.replace(self.backend.metadata, source_names=numbered_names(self.talker_count))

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

    def separate(
        self,
        audio: np.ndarray,
        sample_rate: int,
        centroids: np.ndarray | None = None,
        *,
        voices: Mapping[str, np.ndarray] | None = None,
        turns: Turns | None = None,
    ) -> np.ndarray:
        """Maps `(samples[, channels])` to float32 `(sources, samples[, channels])`, at the same rate and level.

        Integers are first brought to a full scale of 1, so int16 samples are divided by 32,768.

        Arguments:
            centroids: Those of another recording. Each talker comes out where they did in that one.
            voices: A sample of each person alone, at the same rate. The rows are theirs, and then all the others.
            turns: Who spoke when, as `(speaker, start, end)` in seconds. Each speaker gets a row, in the order in
                which the turns first name them. `kerasep.read_rttm` reads a diariser's.
        """
        recording, known = Recording.from_array(audio, sample_rate), None
        if voices is not None:
            if not isinstance(voices, Mapping):
                raise SettingError(
                    f"voices must map names to samples, as in {{'anna': sample}}, not {type(voices).__name__}."
                )
            samples = {
                name: Recording.from_array(one, sample_rate, f"the sample of {name}") for name, one in voices.items()
            }
            known = casting.voices_in(Pipeline(self.backend), samples)
        cast = self.cast(recording, centroids, known, turns)
        sources = np.empty((len(cast.names), recording.expected_samples, recording.channels), np.float32)
        position = 0
        for block in cast.blocks():
            sources[:, position : position + len(block)] = block.swapaxes(0, 1)
            position += len(block)
        return sources[..., 0] if np.ndim(audio) == 1 else sources

    def cast(
        self,
        recording: Recording,
        centroids: np.ndarray | None,
        voices: Mapping[str, np.ndarray] | None,
        turns: Turns | None,
    ) -> casting.Cast:
        """The tracks that `separate` and the command make. Here `voices` holds what `casting.voices_in` gives."""
        pipeline = Pipeline(self.backend.for_rate(recording.sample_rate))
        ways = {"centroids": centroids, "voices": voices, "turns": turns, "num_sources": self.talker_count}
        if len(given := [name for name, way in ways.items() if way is not None]) > 1:
            raise SettingError(f"{given[0]} and {given[1]} each say which tracks to make. Give one of them.")
        if voices is not None:
            return casting.of_voices(pipeline, recording, voices)
        if turns is not None:
            return casting.of_turns(pipeline, recording, turns)
        if self.talker_count == "auto":
            return casting.counted(pipeline, recording)
        if self.talker_count:
            return casting.numbered(pipeline, recording, self.talker_count)
        return casting.Cast(self.source_names, functools.partial(pipeline.separate, recording, centroids))

    def centroids(self, audio: np.ndarray, sample_rate: int) -> np.ndarray:
        """Returns `(sources, dim)`: a vector for each talker. Only clustering models, such as Wavesplit, have them."""
        return Pipeline(self.backend).centroids(Recording.from_array(audio, sample_rate))

    def stream(self, sample_rate: int | None = None) -> Stream:
        """Starts separating a live signal, with a causal or fixed-lag model. Streams are independent of each other.

        Arguments:
            sample_rate: That of the blocks, by default the model's. A denoiser preset cleans all of the band up to
                24 kHz. Other models drop what lies above their own.
        """
        return Stream(self.backend, sample_rate)
