"""Separating a signal as it arrives."""

import copy
import math

import numpy as np

from kerasep.audio import limits
from kerasep.audio.live_resampling import LiveResampler
from kerasep.errors import AudioError
from kerasep.metadata import LOUDEST
from kerasep.runtime.backends.backend import STREAM, Backend
from kerasep.runtime.stages.recording import as_samples


class Stream:
    """Takes a signal in blocks of any size, and gives back its sources as they become ready.

    Joined, the results of `push` and `flush` have the input's length and line up with it.

    Attributes:
        sample_rate: Of the blocks, in Hz.
        block_length: The samples in one step of the model. At a rate of the model's own, pushing multiples of it adds
            no waiting.
        latency: The longest that a sample waits for its sources, in samples: the model's look-ahead, one block, and
            any resampling.
    """

    def __init__(self, backend: Backend, sample_rate: int | None = None) -> None:
        own_rate = backend.metadata.sample_rate
        self.sample_rate = own_rate if sample_rate is None else limits.check_sample_rate(sample_rate, "sample_rate")
        self._backend = backend.for_rate(self.sample_rate)
        self._metadata = metadata = self._backend.metadata
        self._step, self._lag, self._state_size = self._backend.stream_layout()
        self._channel_axis = () if metadata.channels == 1 else (metadata.channels,)
        stretch = self.sample_rate / metadata.sample_rate
        self.block_length, self.latency = math.ceil(self._step * stretch), self._lag + self._step
        self._fresh_resamplers: list[LiveResampler] = []
        if stretch != 1:
            inward = LiveResampler(self.sample_rate, metadata.sample_rate, metadata.channels)
            outward = LiveResampler(metadata.sample_rate, self.sample_rate, metadata.num_sources * metadata.channels)
            self._fresh_resamplers = [inward, outward]
            self.latency = inward.reach + math.ceil((self.latency + outward.reach) * stretch)
        self._restart()

    def push(self, block: np.ndarray) -> np.ndarray:
        """Takes `(samples[, channels])` and returns `(sources, samples that are ready[, channels])`.

        Integers are first brought to a full scale of 1. A block that is refused, for a NaN or its shape, leaves the
        stream as it was.
        """
        samples = as_samples(block, "the block")
        if samples.shape[1] != self._metadata.channels:
            raise AudioError(
                f"the block: has {samples.shape[1]} channel(s), and the model takes {self._metadata.channels}."
            )
        if np.abs(samples).max(initial=0) >= LOUDEST:
            raise self._overflow()
        ready = self._through(samples)
        self._owed += len(samples) - ready.shape[1]
        return ready

    def flush(self) -> np.ndarray:
        """Returns the sources that are still held back, and makes the stream ready for a new signal."""
        silence = np.zeros((self.latency if self._owed else 0, self._metadata.channels), np.float32)
        rest = self._through(silence)[:, : self._owed]
        self._restart()
        return rest

    def _overflow(self) -> AudioError:
        return AudioError(f"the block: makes {self._backend.name} overflow. Scale it to within -1 to 1.")

    def _restart(self) -> None:
        self._state = np.zeros(self._state_size, np.float32)
        self._pending = np.zeros((0, *self._channel_axis), np.float32)
        self._to_skip, self._owed, self._resamplers = self._lag, 0, self._fresh_resamplers

    def _through(self, samples: np.ndarray) -> np.ndarray:
        if not self._resamplers:
            return self._advance(samples)
        inward, outward = map(copy.copy, self._resamplers)  # They are kept only if the model takes the block.
        sources, count = self._advance(inward.push(samples)), self._metadata.num_sources
        resampled = outward.push(sources.swapaxes(0, 1).reshape(-1, count * self._metadata.channels))
        self._resamplers = [inward, outward]
        return resampled.reshape(-1, count, *self._channel_axis).swapaxes(0, 1)

    def _advance(self, samples: np.ndarray) -> np.ndarray:
        pending, state = np.concatenate([self._pending, samples.reshape(-1, *self._channel_axis)]), self._state
        whole = len(pending) - len(pending) % self._step
        sources = np.empty((self._metadata.num_sources, whole, *self._channel_axis), np.float32)
        for start in range(0, whole, self._step):
            span = slice(start, start + self._step)
            outputs = self._backend.run(STREAM, mixture=pending[None, span], state=state)
            sources[:, span], state = outputs["sources"][0], outputs["next_state"]
        if whole and not (np.isfinite(sources).all() and np.isfinite(state).all()):
            raise self._overflow()
        skipped = min(self._to_skip, whole)
        self._pending, self._state, self._to_skip = pending[whole:].copy(), state, self._to_skip - skipped
        return sources[:, skipped:]


def streamed(stream: Stream, signal: np.ndarray) -> np.ndarray:
    """The sources of a whole signal."""
    return np.concatenate([stream.push(signal), stream.flush()], axis=1)
