"""Decoded audio on disk, from which any window is one read.

Each recording has a file of its own, written under a temporary name. So runs that share the cache need no lock, and a
corpus of any size is decoded only as far as it is used.
"""

import contextlib
import os
import struct
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import soundfile

from kerasep import audio
from kerasep.audio.pitch import median_pitch
from kerasep.audio.resampling import resample_blocks
from kerasep.data import tfio
from kerasep.data.channels import mono_weights, to_channels
from kerasep.data.readers.index import Excerpt, Recording, cause, digest, is_lossless
from kerasep.errors import AudioError, DataError
from kerasep.host import files

_VERSION = 1
_HEADER = struct.Struct("<5q3d")
_PITCH = struct.Struct("<2qd")
_PITCH_SECONDS = 4
_FULL_SCALE = 32767
_BLOCK = 1 << 20
_SOUGHT_BLOCK = 1 << 16
_IN_MEMORY = 1 << 26
_REMEMBERED = 100_000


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
    excerpt: Excerpt | None = None


class AudioCache:
    """Serves windows of recordings at one rate and channel count."""

    def __init__(self, sample_rate: int, channels: int, decoder: str = "default") -> None:
        self.sample_rate = sample_rate
        self.channels = channels
        self._decoder, self.suits_workers = decoder, decoder != "tfio"
        self._decode = tfio.decoder(sample_rate, decoded) if decoder == "tfio" else decoded
        self._folder = files.cache_dir() / "audio"
        self._clips: dict[tuple[str, Excerpt | None], Clip] = {}
        self._pitches: dict[str, float] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        if not self.suits_workers:
            raise TypeError("tensorflow-io would load TensorFlow in each of them.")
        return AudioCache, (self.sample_rate, self.channels)

    def clip(self, path: str, excerpt: Excerpt | None = None) -> Clip:
        """Decodes a recording unless the cache has it as it now is. Raises `AudioError` if it is damaged."""
        return self._known(path, excerpt) or self._remember(self._store(path, excerpt, *self._place(path, excerpt)))

    def has(self, recording: Recording, with_pitch: bool = False) -> bool:
        try:
            clip = self._known(recording.path, recording.excerpt)
        except AudioError:
            return False
        return bool(clip and (not with_pitch or Path(f"{clip.file}.pitch").exists()))

    def read(self, clip: Clip, start: int, length: int) -> np.ndarray:
        """`(length, channels)` from `start`, with zeros past the end."""
        stored = np.zeros((length, clip.channels), np.int16)
        try:
            with open(clip.file, "rb", buffering=0) as file:  # noqa: PTH123, a Path costs as much as the read
                file.seek(_HEADER.size + 2 * clip.channels * start)
                file.readinto(stored.data)
        except FileNotFoundError:  # The cache was cleared during the run.
            self._clips.pop((clip.path, clip.excerpt), None)
            return self.read(self.clip(clip.path, clip.excerpt), start, length)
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

    def _known(self, path: str, excerpt: Excerpt | None) -> Clip | None:
        if clip := self._clips.get((path, excerpt)):
            return clip
        clip = _stored(path, *self._place(path, excerpt))
        return clip and self._remember(clip._replace(excerpt=excerpt))

    def _remember(self, clip: Clip) -> Clip:
        if len(self._clips) >= _REMEMBERED:
            self._clips.clear()
            self._pitches.clear()
        self._clips[clip.path, clip.excerpt] = clip
        return clip

    def _place(self, path: str, excerpt: Excerpt | None) -> tuple[str, tuple[int, int]]:
        """The file in the cache, and the size and time that the recording has now."""
        try:
            status = Path(path).stat()
        except (OSError, ValueError) as error:
            raise AudioError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}.") from None
        variants = [*{self._decoder} - {"default"}, *(excerpt or ())]
        name = digest(_VERSION, path, self.sample_rate, self.channels == 1, *variants)
        return f"{self._folder}/{name[:2]}/{name[2:]}", (status.st_size, status.st_mtime_ns)

    def _store(self, path: str, excerpt: Excerpt | None, file: str, stamp: tuple[int, int]) -> Clip:
        try:
            # The scale and the downmix depend on the whole recording, which may not fit in memory: hence two passes.
            with (
                files.atomic(file) as partial,
                tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=str(partial.parent)) as spool,
            ):
                blocks = decoded(path, self.sample_rate, excerpt) if excerpt else self._decode(path, self.sample_rate)
                peak, covariance = _spool(blocks, spool)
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
        return Clip(path, file, *stamp, *facts)._replace(excerpt=excerpt)


def _stored(path: str, file: str, stamp: tuple[int, int]) -> Clip | None:
    try:
        with Path(file).open("rb", buffering=0) as stored:
            clip = Clip(path, file, *_HEADER.unpack(stored.read(_HEADER.size)))
            whole = stored.seek(0, os.SEEK_END) == _HEADER.size + 2 * clip.samples * clip.channels
    except (OSError, struct.error):
        return None
    return clip if whole and (clip.size, clip.modified) == stamp else None


def decoded(path: str, sample_rate: int, excerpt: Excerpt | None = None) -> Iterator[np.ndarray]:
    """A recording or an excerpt of it, in blocks."""
    with audio.Reader(path) as reader:
        if not excerpt:
            yield from resample_blocks(reader, reader.sample_rate, sample_rate)
            return
        if excerpt.channel is not None and excerpt.channel >= reader.channels:
            raise AudioError(f"{path}: has no channel {excerpt.channel}, counted from 0.")
        channels, empty = slice(None) if excerpt.channel is None else [excerpt.channel], True
        blocks, rate = _from(excerpt.start, path, reader, sample_rate)
        left = sys.maxsize if excerpt.end is None else round(excerpt.end * rate) - round(excerpt.start * rate)
        for block in resample_blocks((one[:, channels] for one in _at_most(left, blocks)), rate, sample_rate):
            empty = empty and not len(block)
            yield block
        if empty:
            raise AudioError(f"{path}: ends before {excerpt.start:g} s. A manifest's times are in seconds.")


def _from(seconds: float, path: str, reader: audio.Reader, sample_rate: int) -> tuple[Iterable[np.ndarray], int]:
    """Blocks from that time on, and their rate. A file without exact seeking is decoded once, for all its excerpts."""
    if not seconds:
        return reader, reader.sample_rate
    with contextlib.suppress(soundfile.SoundFileError, UnicodeError):
        if is_lossless(Path(path)) and soundfile.info(path).frames == reader.expected_samples:
            return _sought(path, round(seconds * reader.sample_rate)), reader.sample_rate
    cache = AudioCache(sample_rate, reader.channels)
    whole = cache.clip(path)
    starts = range(round(seconds * sample_rate), whole.samples, _SOUGHT_BLOCK)
    return (cache.read(whole, start, min(_SOUGHT_BLOCK, whole.samples - start)) for start in starts), sample_rate


def _sought(path: str, start: int) -> Iterator[np.ndarray]:
    try:
        for block in soundfile.blocks(path, _SOUGHT_BLOCK, start=start, dtype="float32", always_2d=True):
            if not np.isfinite(block).all():
                raise AudioError(f"{path}: has NaN or infinite samples. Export it again.")
            yield block
    except soundfile.SoundFileError:
        raise AudioError(f"{path}: is damaged or cut off.") from None


def _at_most(samples: int, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    for block in blocks:
        yield block[:samples]
        if (samples := samples - len(block)) <= 0:
            return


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
