"""Fixed mixtures whose parts are audio files: recipes, and the folders of the well-known sets."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from kerasep import audio
from kerasep.audio.resampling import resampled_length
from kerasep.data.channels import to_channels
from kerasep.data.memo import Memo
from kerasep.data.mixing.cache import AudioCache
from kerasep.data.mixture_set import Example, MixtureSet
from kerasep.data.readers.corpus import Corpus
from kerasep.data.readers.index import Recording, is_lossless
from kerasep.errors import DataError

_KEPT_DECODED = 24
_LENGTH_TOLERANCE = 0.1  # seconds
_LIBRISPEECH_UTTERANCE = re.compile(r"(\d+)-\d+-\d+")
_WSJ_UTTERANCE = re.compile(r"[0-9a-z]{8}")
_WSJ_GAIN = re.compile(r"-?[\d.]+(e-?\d+)?")


class Part(NamedTuple):
    path: str
    gain: float = 1.0


@dataclasses.dataclass(slots=True)
class Item:
    """The files of one example.

    Without a `mixture`, that is the sum of the `noise` and the sources, or of their `reverberant` versions.
    `unheard` sources count towards its length alone.
    """

    name: str
    sources: Sequence[Part]
    mixture: Part | None = None
    noise: Part | None = None
    reverberant: Sequence[Part] = ()
    speakers: tuple[str, ...] | None = None
    unheard: Sequence[Part] = ()

    def parts(self) -> list[Part]:
        return [*self.sources, *self.reverberant, *filter(None, [self.mixture, self.noise])]


class FileSet(MixtureSet):
    """Items of files. An item with fewer than `num_sources` sources gets silent ones.

    Args:
        mode: Cuts an item to its shortest source ("min"), or pads it to its longest ("max").
        headers: The headers that are known already, by path.

    Attributes:
        interchangeable: Whether the sources are known to be of one kind, so that their order means nothing.
        noise_place: Where among the sources the noise stands, if it is one of them.
    """

    interchangeable = False
    noise_place: int | None = None

    def __init__(
        self,
        path: Path,
        kind: str,
        items: Sequence[Item],
        *,
        sample_rate: int | None,
        mode: str,
        num_sources: int | None = None,
        headers: dict[str, Recording] | None = None,
    ) -> None:
        labels = [item.speakers for item in items if item.speakers]
        super().__init__(
            [item.name for item in items],
            num_sources=num_sources or max(len(item.sources) for item in items),
            sample_rate=sample_rate,
            labels=labels if len(labels) == len(items) else None,
        )
        self.path, self.kind, self.items = path, kind, items
        self._length = min if mode == "min" else max
        self._headers = headers or {}
        self._cache = Memo(AudioCache)
        # Recipes use one long noise for many mixtures.
        self._whole = Memo(_whole, _KEPT_DECODED)
        self._extended = Memo(_extended_noise, _KEPT_DECODED)

    def header(self, part: Part) -> Recording:
        if part.path not in self._headers:
            self._headers[part.path] = Recording(part.path, *audio.info(part.path))
        return self._headers[part.path]

    def extent(self, index: int) -> tuple[int, int]:
        """At the rate that is served, since an item's files may differ in rate."""
        item = self.items[index]
        headers = [self.header(part) for part in ([item.mixture] if item.mixture else [*item.sources, *item.unheard])]
        rate = self.sample_rate or max(header.sample_rate for header in headers)
        return self._length(resampled_length(one.samples, one.sample_rate, rate) for one in headers), rate

    def read(self, index: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        signals = self._signals(index, start, stop - start, exact=True)
        return signals[0], signals[1:]

    def window(self, index: int, start: int, length: int) -> Example:
        return self._example(index, self._signals(index, start, length, exact=False), self.extent(index)[1])

    def corpus(self, split: str | None) -> Corpus:
        """The sources and the noise by themselves, for remixing."""
        recordings: dict[str, dict[str, Recording]] = {}
        twins: dict[str, str] = {}
        noises: dict[str, Sequence[Recording]] = {}
        roles = [role for place, role in enumerate(self.source_names or ()) if place != self.noise_place]
        for item in self.items:
            for number, part in enumerate(item.sources):
                speaker = item.speakers[number] if self.labels and item.speakers else part.path
                speaker = f"{roles[number]}/{speaker}" if roles else speaker
                recordings.setdefault(speaker, {})[part.path] = self._known(part)
            twins |= {dry.path: wet.path for dry, wet in zip(item.sources, item.reverberant, strict=False)}
            if item.noise:
                noises[item.noise.path] = [self._known(item.noise)]
        if self.source_names and self.noise_place is not None:
            role = self.source_names[self.noise_place]
            recordings |= {f"{role}/{path}": {path: held} for path, (held,) in noises.items()}
            twins |= {path: path for path in noises if twins}
            noises = {}
        return Corpus(
            self.path,
            {speaker: list(held.values()) for speaker, held in recordings.items()},
            labelled=bool(self.labels),
            source_names=self.source_names,
            reverberant=twins,
            noise=Corpus(self.path, noises) if noises else None,
            split=split,
        )

    def _known(self, part: Part) -> Recording:
        return self._headers.get(part.path) or Recording(part.path)

    def _signals(self, index: int, start: int, length: int, exact: bool) -> np.ndarray:
        """The mixture and then the sources, `(1 + sources, length, channels)`, with zeros past the item's end."""
        item, (samples, rate) = self.items[index], self.extent(index)
        channels = self.channels or max(self.header(part).channels for part in item.sources)
        signals = np.zeros((1 + self.num_sources, length, channels), np.float32)
        live = signals[:, : max(0, samples - start)]

        def add(target: np.ndarray, part: Part, is_noise: bool = False) -> None:
            if is_noise:  # LibriMix and WHAM! take the left channel of their stereo noise.
                span = self._noise(item, self.header(part), rate, start, len(target), exact)[:, :channels]
            else:
                span = self._span(self.header(part), rate, start, len(target), exact)
            target[: len(span)] += part.gain * to_channels(span, channels, part.path)

        voices = [row for place, row in enumerate(live[1:]) if place != self.noise_place]
        for target, part in zip(voices, item.sources, strict=False):
            add(target, part)
        if item.noise and self.noise_place is not None:
            add(live[1 + self.noise_place], item.noise, is_noise=True)
        if item.mixture:
            add(live[0], item.mixture)
            return signals
        for part in item.reverberant:
            add(live[0], part)
        if not item.reverberant:
            live[0] = np.sum(voices, axis=0)
        if item.noise:
            add(live[0], item.noise, is_noise=True)
        return signals

    def _noise(self, item: Item, header: Recording, rate: int, start: int, length: int, exact: bool) -> np.ndarray:
        """A noise that is shorter than the longest source is extended to that length."""
        sources = map(self.header, [*item.sources, *item.unheard])
        needed = max(one.samples * header.sample_rate // one.sample_rate for one in sources)
        if header.samples >= needed:
            return self._span(header, rate, start, length, exact)
        return self._extended(header.path, needed, rate)[start : start + length]

    def _span(self, header: Recording, rate: int, start: int, length: int, exact: bool) -> np.ndarray:
        """Scores use the file's own samples. Training reads a WAV file in place, and the rest through the cache."""
        size = resampled_length(header.samples, header.sample_rate, rate)
        length = max(0, min(length, size - start))
        if exact:
            return self._whole(header.path, rate)[start : start + length]
        if header.sample_rate == rate and (window := _from_wav(header.path, start, length)) is not None:
            return window
        cache = self._cache(rate, header.channels)
        return cache.read(cache.clip(header.path), start, length)


def speakers_in_name(name: str, count: int) -> tuple[str, ...] | None:
    """The speakers that a mixture's name holds, as LibriMix and WSJ0-mix write it."""
    words = name.split("_")
    found = [match[1] for word in words if (match := _LIBRISPEECH_UTTERANCE.fullmatch(word))]
    if not found and all(map(_WSJ_UTTERANCE.fullmatch, words[::2])) and all(map(_WSJ_GAIN.fullmatch, words[1::2])):
        found = [word[:3] for word in words[::2]] if len(words) % 2 == 0 else []
    return tuple(found) if len(found) == count else None


def names_talkers(item: Item) -> bool:
    """Whether its name, or those of its sources, are made of LibriSpeech's or the Wall Street Journal's utterances."""
    joined = "_".join(Path(part.path).stem for part in item.sources)
    return any(speakers_in_name(name, len(item.sources)) for name in (item.name, joined))


def length_mismatch(seconds: Sequence[float]) -> str | None:
    """Why signals of these lengths cannot belong together, if they cannot."""
    if max(seconds) - min(seconds) <= max(_LENGTH_TOLERANCE, 0.05 * max(seconds)):
        return None
    return f"its signals differ in length, from {min(seconds):.2f} to {max(seconds):.2f} s."


def no_such_task(path: Path, task: str, lacking: str) -> DataError:
    return DataError(f"{path}: has no {lacking} for the task {task!r}. Choose another --task, or other data.")


def _whole(path: str, sample_rate: int) -> np.ndarray:
    return audio.resample(*audio.read(path), sample_rate)


def _extended_noise(path: str, samples: int, sample_rate: int) -> np.ndarray:
    """As LibriMix's script does it: each repeat fades in over the last half second of the one before.

    A lossy file, or one shorter than that fade, can be none of LibriMix's, and is repeated as it is.
    """
    noise, rate = audio.read(path)
    fade = rate // 2 + 1
    if len(noise) <= fade or not is_lossless(Path(path)):
        fade = 0
    rise = np.square(np.sin(np.linspace(0, np.pi / 2, fade, dtype=np.float32)))[:, None]
    extended = np.zeros((samples + len(noise), noise.shape[1]), np.float32)
    extended[: len(noise)] = noise
    for end in range(len(noise), samples, len(noise) - fade):
        extended[end - fade : end] += rise * (noise[:fade] - extended[end - fade : end])
        extended[end : end + len(noise) - fade] = noise[fade:]
    return audio.resample(extended[:samples], rate, sample_rate)


def _from_wav(path: str, start: int, length: int) -> np.ndarray | None:
    """None leaves the file to the cache, whose reader knows more forms and names what is wrong."""
    if not path.endswith(".wav"):
        return None
    try:
        window = soundfile.read(path, length, start, dtype="float32", always_2d=True)[0]
    except (soundfile.SoundFileError, UnicodeError):
        return None
    return window if len(window) == length and np.isfinite(window).all() else None
