"""Reading a recording of any kind, whole or block by block."""

import contextlib
import numbers
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kerasep.audio import limits
from kerasep.audio.decoding.opening import open_decoder
from kerasep.audio.source import Readable, Source
from kerasep.errors import AudioError, SettingError


class Info(NamedTuple):
    sample_rate: int
    channels: int
    samples: int


class Reader:
    """One pass over a recording, in float32 blocks of `(samples, channels)`. The format is told from the content.

    ```python
    with Reader("talk.m4a") as reader:
        peak = max(abs(block).max() for block in reader)
    ```

    Arguments:
        path: A path, a file's bytes, or a binary file object, which is read from where it stands and left open.
        track: The sound track, from 1. By default the main one, with a warning if there are others.

    Attributes:
        sample_rate: In Hz.
        channels: The size of each block's second axis. Surround channels come in WAV's order.
        expected_samples: What the header says, or 0. For MP3, M4A and video it is an estimate; `info` counts.
    """

    def __init__(self, path: Readable | Source, *, track: int | None = None) -> None:
        if track is not None and not (isinstance(track, numbers.Integral) and track >= 1):
            raise SettingError(f"track must be a whole number from 1, not {track!r}.")
        source = path if isinstance(path, Source) else Source(path)
        self.path, self._name = source.path, source.name
        with contextlib.ExitStack() as stack:
            file = stack.enter_context(source.open())
            self._decoder = stack.enter_context(contextlib.closing(open_decoder(file, source, track)))
            self.sample_rate = limits.check_sample_rate(self._decoder.sample_rate, self._name)
            self.channels = self._decoder.channels
            limits.check_channels(self.channels, self._name)
            self.expected_samples = self._decoder.expected_samples
            self._resources = stack.pop_all()

    def __iter__(self) -> Iterator[np.ndarray]:
        position = 0
        for block in self._decoder.blocks():
            if not np.isfinite(block).all():
                seconds = (position + np.argmin(np.isfinite(block).all(axis=1))) / self.sample_rate
                raise AudioError(f"{self._name}: has NaN or infinite samples, from {seconds:.3f} s. Export it again.")
            position += len(block)
            yield block
        if not position:
            raise AudioError(f"{self._name}: is empty: it has a header but no samples.")

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def read(path: Readable, *, track: int | None = None) -> tuple[np.ndarray, int]:
    """Returns a whole recording as float32 `(samples, channels)`, and its sample rate. Takes what `Reader` takes."""
    with Reader(path, track=track) as reader:
        return np.concatenate(list(reader)), reader.sample_rate


def info(path: Readable, *, track: int | None = None) -> Info:
    """Returns a recording's rate, channels and exact length. Formats that state no exact length are decoded."""
    with Reader(path, track=track) as reader:
        samples = reader.expected_samples if reader._decoder.exact else sum(map(len, reader))
        return Info(reader.sample_rate, reader.channels, samples)
