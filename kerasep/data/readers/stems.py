"""One song's stems, from which any window is read without decoding the rest."""

import collections
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, Protocol

import numpy as np
import soundfile

from kerasep import audio
from kerasep.data.channels import to_channels
from kerasep.data.mixing.cache import AudioCache
from kerasep.data.readers.index import is_audio, is_lossless
from kerasep.errors import AudioError, DataError
from kerasep.host.walking import listing

if TYPE_CHECKING:
    import av

MIXTURE = "mixture"
STEM_SUFFIXES = (".stem.mp4", ".stem.m4a")

logger = logging.getLogger(__name__)

_STREAMS = (MIXTURE, "drums", "bass", "other", "vocals")
_MOST_RAGGED_SECONDS = 0.5
_PREROLL = 2048  # an AAC frame overlaps the one before it, so decoding has to start early


class Stems(Protocol):
    """`read` gives `(stop - start, channels)` for each of the stems asked for."""

    path: Path
    title: str
    names: tuple[str, ...]
    samples: int
    sample_rate: int
    lossless: bool

    def read(self, names: Iterable[str], start: int, stop: int) -> dict[str, np.ndarray]: ...


def stem_files(folder: Path) -> dict[str, Path]:
    """A folder's recordings by their names in lower case, without the extension. A lossless copy is preferred."""
    paths = [Path(entry.path) for entry in listing(folder) if is_audio(entry)]
    return {path.stem.lower(): path for path in sorted(paths, key=is_lossless)}


class StemFolder:
    """A song with a file for each stem. Stems at another rate are resampled, and slightly ragged ends are cut."""

    def __init__(self, path: Path) -> None:
        self.path, self.title = path, path.name
        self._files = stem_files(path)
        self.names = tuple(sorted(self._files))
        try:
            headers = {name: audio.info(self._files[name]) for name in self.names}
        except AudioError as error:
            raise DataError(f"{error} Mend or remove the song.") from None
        rates = collections.Counter(header.sample_rate for header in headers.values())
        self.sample_rate = max(rates, key=lambda rate: (rates[rate], rate))
        self._channels = max(header.channels for header in headers.values())
        lengths = {name: header.samples * self.sample_rate // header.sample_rate for name, header in headers.items()}
        self.samples = self._common_length(lengths)
        resampled = [name for name, header in headers.items() if header.sample_rate != self.sample_rate]
        if resampled:
            logger.warning("%s: resampling %s to %d Hz, like the rest.", path, ", ".join(resampled), self.sample_rate)
        self._seekable = {name for name in self.names if is_lossless(self._files[name]) and name not in resampled}
        self.lossless = len(self._seekable) == len(self.names)
        self._cache = AudioCache(self.sample_rate, self._channels)

    def read(self, names: Iterable[str], start: int, stop: int) -> dict[str, np.ndarray]:
        return {name: self._window(name, start, stop) for name in names}

    def _window(self, name: str, start: int, stop: int) -> np.ndarray:
        path = self._files[name]
        if name not in self._seekable:
            return self._cache.read(self._cache.clip(str(path)), start, stop - start)
        try:
            with path.open("rb") as file:
                window, _ = soundfile.read(file, start=start, stop=stop, dtype="float32", always_2d=True)
        except (soundfile.SoundFileError, OSError):
            window = np.empty((0, 1), np.float32)
        if len(window) < stop - start or not np.isfinite(window).all():
            raise AudioError(f"{path}: is damaged after {start / self.sample_rate:.1f} s. Mend or remove the song.")
        return to_channels(window, self._channels, path)

    def _common_length(self, lengths: dict[str, int]) -> int:
        shortest, longest = min(lengths, key=lengths.__getitem__), max(lengths, key=lengths.__getitem__)
        gap = (lengths[longest] - lengths[shortest]) / self.sample_rate
        if gap > _MOST_RAGGED_SECONDS or not lengths[shortest]:
            raise DataError(
                f"{self._files[shortest]}: is {gap:.2f} s shorter than {self._files[longest].name}, so the stems may "
                "not line up. Export all of the song's stems over the same span."
            )
        if gap > 1 / self.sample_rate:
            logger.warning("%s: cutting up to %.3f s off the stems' ends, to fit %s.", self.path, gap, shortest)
        return lengths[shortest]


class StemFile:
    """A Native Instruments stem file as in MUSDB18: five AAC streams in one MP4."""

    names: tuple[str, ...] = _STREAMS
    lossless = False

    def __init__(self, path: Path) -> None:
        import av

        self.path, self.title = path, path.name[: -len(STEM_SUFFIXES[0])]
        try:
            with path.open("rb") as file, _container(file, self.path) as container:
                streams = container.streams.audio
                rates = {stream.codec_context.sample_rate for stream in streams}
                seconds = [(stream.duration or 0) * (stream.time_base or 0) for stream in streams]
        except (av.FFmpegError, AudioError, OSError):
            raise DataError(f"{path}: is damaged, or is no MP4 file. Download it again.") from None
        if len(seconds) != len(_STREAMS):
            raise DataError(f"{path}: has {len(seconds)} sound tracks, and a stem file has 5: {', '.join(_STREAMS)}.")
        if len(rates) > 1 or not min(seconds) or max(seconds) - min(seconds) > _MOST_RAGGED_SECONDS:
            raise DataError(f"{path}: its stems differ in rate or length. Make the file again, or remove it.")
        self.sample_rate = rates.pop()
        self.samples = round(min(seconds) * self.sample_rate)

    def read(self, names: Iterable[str], start: int, stop: int) -> dict[str, np.ndarray]:
        import av

        try:
            with self.path.open("rb") as file, _container(file, self.path) as container:
                return {name: self._decode(container, _STREAMS.index(name), start, stop) for name in names}
        except (av.FFmpegError, AudioError, OSError, EOFError):
            seconds = start / self.sample_rate
            raise AudioError(f"{self.path}: is damaged or cut off after {seconds:.1f} s. Download it again.") from None

    def _decode(self, container: "av.container.InputContainer", track: int, start: int, stop: int) -> np.ndarray:
        import av

        stream = container.streams.audio[track]
        tick = (stream.time_base or 0) * self.sample_rate
        container.seek(int((start - _PREROLL) / tick), stream=stream)
        to_float = av.AudioResampler("flt")
        window = np.zeros((stop - start, stream.codec_context.channels), np.float32)
        for frame in container.decode(stream):
            position = round((frame.pts or 0) * tick)
            first, last = max(position, start), min(position + frame.samples, stop)
            if first < last:
                samples = to_float.resample(frame)[0].to_ndarray().reshape(-1, stream.codec_context.channels)
                window[first - start : last - start] = samples[first - position : last - position]
            if last == stop:
                return window
        raise EOFError


def _container(file: BinaryIO, path: Path) -> "av.container.InputContainer":
    from kerasep.audio.decoding.containers import open_container  # slow to import, and most sets do without

    return open_container(file, str(path))
