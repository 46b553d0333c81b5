"""Separating a signal as it arrives."""

import numpy as np

from kerasep.errors import AudioError
from kerasep.runtime.backends.backend import Backend
from kerasep.runtime.stages.recording import as_samples


class Stream:
    """Takes a signal at the model's rate in blocks of any size, and gives back its sources as they become ready.

    Joined, the results of `push` and `flush` have the input's length and line up with it.

    Attributes:
        sample_rate: The model's, in Hz.
        block_length: The samples in one step of the model. Pushing multiples of it adds no waiting.
        latency: The longest that a sample waits for its sources, in samples: the model's look-ahead and one block.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend, self._metadata = backend, backend.metadata
        self.block_length, self._lag, self._state_size = backend.stream_layout()
        self.sample_rate = self._metadata.sample_rate
        self.latency = self._lag + self.block_length
        self._channel_axis = () if self._metadata.channels == 1 else (self._metadata.channels,)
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
        ready = self._advance(samples.reshape(-1, *self._channel_axis))
        self._owed += len(samples) - ready.shape[1]
        return ready

    def flush(self) -> np.ndarray:
        """Returns the sources that are still held back, and makes the stream ready for a new signal."""
        padding = self._lag + -(len(self._pending) + self._lag) % self.block_length if self._owed else 0
        rest = self._advance(np.zeros((padding, *self._channel_axis), np.float32))[:, : self._owed]
        self._restart()
        return rest

    def _restart(self) -> None:
        self._state = np.zeros(self._state_size, np.float32)
        self._pending = np.zeros((0, *self._channel_axis), np.float32)
        self._to_skip, self._owed = self._lag, 0

    def _advance(self, samples: np.ndarray) -> np.ndarray:
        pending, state = np.concatenate([self._pending, samples]), self._state
        whole = len(pending) - len(pending) % self.block_length
        sources = np.empty((self._metadata.num_sources, whole, *self._channel_axis), np.float32)
        for start in range(0, whole, self.block_length):
            span = slice(start, start + self.block_length)
            outputs = self._backend.run("stream", mixture=pending[None, span], state=state)
            sources[:, span], state = outputs["sources"][0], outputs["next_state"]
        if whole and not (np.isfinite(sources).all() and np.isfinite(state).all()):
            raise AudioError(f"the block: makes {self._backend.name} overflow. Scale it to within -1 to 1.")
        skipped = min(self._to_skip, whole)
        self._pending, self._state, self._to_skip = pending[whole:].copy(), state, self._to_skip - skipped
        return sources[:, skipped:]
