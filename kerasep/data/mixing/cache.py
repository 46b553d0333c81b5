"""Decoded audio on disk, from which any window is one read.

Each recording has a file of its own, written under a temporary name. So runs that share the cache need no lock, and a
corpus of any size is decoded only as far as it is used.
"""

import contextlib
import os
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from kerasep import audio, files
from kerasep.audio.pitch import median_pitch
from kerasep.audio.resampling import resample_blocks
from kerasep.data import tfio
from kerasep.data.channels import mono_weights, to_channels
from kerasep.data.readers.index import cause, digest
from kerasep.errors import AudioError, DataError

_VERSION = 1
_HEADER = struct.Struct("<5q3d")
_PITCH = struct.Struct("<2qd")
_PITCH_SECONDS = 4
_FULL_SCALE = 32767
_BLOCK = 1 << 20
_IN_MEMORY = 1 << 26


class Clip(NamedTuple):
    """A decoded recording. The fields from `size` to `power` are the header of `file`, and 16-bit samples follow it."""

    path: str
    file: str
    size: int
    modified: int
    samples: int
    channels: int
    loudest: int
    peak: float
    mean: float
    power: float


class AudioCache:
    """Serves windows of recordings at one rate and channel count."""

    def __init__(self, sample_rate: int, channels: int, decoder: str = "default") -> None:
        self.sample_rate = sample_rate
        self.channels = channels
        self._decoder = decoder
        self._decode = tfio.decoder(sample_rate, _decoded) if decoder == "tfio" else _decoded
        self._folder = files.cache_dir() / "audio"
        self._clips: dict[str, Clip] = {}
        self._pitches: dict[str, float] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        if self._decoder == "tfio":
            raise TypeError("tensorflow-io would load TensorFlow in each of them.")
        return AudioCache, (self.sample_rate, self.channels)

    def clip(self, path: str) -> Clip:
        """Decodes a recording unless the cache has it as it now is. Raises `AudioError` if it is damaged."""
        if path not in self._clips:
            try:
                status = Path(path).stat()
            except OSError as error:
                raise AudioError(f"{path}: cannot be read: {error.strerror}.") from None
            name = digest(_VERSION, path, self.sample_rate, self.channels == 1, *{self._decoder} - {"default"})
            file, stamp = f"{self._folder}/{name[:2]}/{name[2:]}", (status.st_size, status.st_mtime_ns)
            self._clips[path] = _stored(path, file, stamp) or self._store(path, file, stamp)
        return self._clips[path]

    def read(self, clip: Clip, start: int, length: int) -> np.ndarray:
        """`(length, channels)` from `start`, with zeros past the end."""
        stored = np.zeros((length, clip.channels), np.int16)
        try:
            with open(clip.file, "rb", buffering=0) as file:  # noqa: PTH123, a Path costs as much as the read
                file.seek(_HEADER.size + 2 * clip.channels * start)
                file.readinto(stored.data)
        except FileNotFoundError:  # The cache was cleared during the run.
            self._clips.pop(clip.path, None)
            return self.read(self.clip(clip.path), start, length)
        window = stored.astype(np.float32)
        window *= clip.peak / _FULL_SCALE
        return to_channels(window, self.channels, clip.path)

    def pitch(self, clip: Clip) -> float | None:
        """The median pitch around the loudest moment. It costs as much as a mixture does, so it is stored too."""
        if clip.file not in self._pitches:
            stored, stamp = Path(f"{clip.file}.pitch"), (clip.size, clip.modified)
            try:
                *stamped, pitch = _PITCH.unpack(stored.read_bytes())
            except (OSError, struct.error):
                stamped = []
            if tuple(stamped) != stamp:
                length = min(clip.samples, _PITCH_SECONDS * self.sample_rate)
                start = min(max(0, clip.loudest - length // 2), clip.samples - length)
                pitch = median_pitch(self.read(clip, start, length), self.sample_rate) or 0.0
                with contextlib.suppress(OSError):
                    stored.write_bytes(_PITCH.pack(*stamp, pitch))
            self._pitches[clip.file] = pitch
        return self._pitches[clip.file] or None

    def _store(self, path: str, file: str, stamp: tuple[int, int]) -> Clip:
        try:
            # The scale and the downmix depend on the whole recording, which may not fit in memory: hence two passes.
            with (
                files.atomic(file) as partial,
                tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=str(partial.parent)) as spool,
            ):
                peak, covariance = _spool(self._decode(path, self.sample_rate), spool)
                downmix = mono_weights(covariance) if self.channels == 1 and len(covariance) > 1 else None
                with partial.open("wb") as output:
                    output.seek(_HEADER.size)
                    facts = _quantise(_unspool(spool, len(covariance), downmix), peak, output)
                    output.seek(0)
                    output.write(_HEADER.pack(*stamp, *facts))
        except OSError as error:
            raise DataError(
                f"{self._folder}: decoded audio cannot be cached: {cause(error, file)}. "
                "Set KERASEP_CACHE to a writable folder with room."
            ) from None
        return Clip(path, file, *stamp, *facts)


def _stored(path: str, file: str, stamp: tuple[int, int]) -> Clip | None:
    try:
        with Path(file).open("rb", buffering=0) as stored:
            clip = Clip(path, file, *_HEADER.unpack(stored.read(_HEADER.size)))
            whole = stored.seek(0, os.SEEK_END) == _HEADER.size + 2 * clip.samples * clip.channels
    except (OSError, struct.error):
        return None
    return clip if whole and (clip.size, clip.modified) == stamp else None


def _decoded(path: str, sample_rate: int) -> Iterator[np.ndarray]:
    with audio.Reader(path) as reader:
        yield from resample_blocks(reader, reader.sample_rate, sample_rate)


def _spool(blocks: Iterator[np.ndarray], spool: IO[bytes]) -> tuple[float, np.ndarray]:
    """Writes a recording as float32, and returns its peak and the covariance of its channels."""
    peak, products = 0.0, []
    for block in blocks:
        if len(block):
            peak = max(float(np.abs(block).max()), peak)
            products.append(np.einsum("tc,td->cd", block, block, dtype=np.float64))
            spool.write(block.tobytes())
    return peak, np.sum(products, axis=0)


def _unspool(spool: IO[bytes], channels: int, downmix: np.ndarray | None) -> Iterator[np.ndarray]:
    spool.seek(0)
    while raw := spool.read(4 * channels * _BLOCK):
        block = np.frombuffer(raw, np.float32).reshape(-1, channels)
        yield block if downmix is None else np.einsum("tc,cd->td", block, downmix)


def _quantise(blocks: Iterator[np.ndarray], peak: float, output: IO[bytes]) -> tuple[Any, ...]:
    """Writes 16-bit samples at full scale, and returns the rest of a `Clip`'s header."""
    samples, channels, highest, loudest, total, energy = 0, 1, 0.0, 0, 0.0, 0.0
    for block in blocks:
        output.write(np.rint(block / (peak or 1.0) * _FULL_SCALE).astype(np.int16).tobytes())
        squares, channels = np.square(block, dtype=np.float64), block.shape[1]
        if squares.max() > highest:
            highest, loudest = squares.max(), samples + int(squares.argmax()) // channels
        samples += len(block)
        total += float(block.sum(dtype=np.float64)) / channels
        energy += float(squares.sum()) / channels
    mean = total / samples
    return samples, channels, loudest, peak, mean, max(0.0, energy / samples - mean**2)
