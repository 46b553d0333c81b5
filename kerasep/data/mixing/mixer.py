"""Makes new mixtures from a corpus."""

import functools
import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kerasep.audio.pitch import SIMILAR_SEMITONES
from kerasep.data.augmentation import effects, speed
from kerasep.data.augmentation.effects import happens
from kerasep.data.augmentation.rooms import Rooms
from kerasep.data.augmentation.scene import Scene, gain_to, power
from kerasep.data.mixing.cache import AudioCache, Clip
from kerasep.data.mixing.chain import scene_chain, source_chain
from kerasep.data.mixing.pool import Pool
from kerasep.data.mixing.screening import is_small, screen
from kerasep.data.mixing.settings import Mixing, is_noisy, is_reverberant
from kerasep.data.mixture_set import MixtureSet
from kerasep.data.readers.corpus import Corpus, read_corpus
from kerasep.data.readers.roles import NOISE
from kerasep.errors import DataError

_LONGEST_EXAMPLE_SECONDS = 30
_PITCH_TRIES = 12

logger = logging.getLogger(__name__)


class Voice(NamedTuple):
    """One source of a mixture that is yet to be made."""

    speaker: str
    clip: Clip
    speed_index: int


class Mixer:
    """Mixes as `mixing` says. Every result depends only on the generator that is passed in.

    A pack or a small corpus is decoded at the start, unless `lazily`.
    """

    def __init__(
        self,
        corpus: Corpus,
        *,
        sample_rate: int,
        num_sources: int,
        channels: int,
        mixing: Mixing,
        task: str,
        lazily: bool = False,
    ) -> None:
        mixing = corpus.pack.completed(mixing, task, channels) if corpus.pack else mixing
        _check_task(corpus, mixing, task)
        self.corpus, self.mixing, self.sample_rate = corpus, mixing, sample_rate
        self._cache = AudioCache(sample_rate, channels, mixing.decoder)
        if not lazily and (corpus.pack or is_small(corpus)):
            screen(corpus, self._cache, with_pitch=mixing.like_pitch_probability > 0)
        if not (corpus.labelled or mixing.unlabelled):
            logger.warning(
                "%s: has no speaker labels, so each recording counts as a speaker of its own. If they hold several "
                "sounds each, add --gin_file=mixit.gin.",
                corpus.path,
            )
        self._pools = self._source_pools(num_sources)
        self._numbers = {speaker: number for number, speaker in enumerate(corpus.speakers)}
        self._variants = len(mixing.speeds) if mixing.speeds_as_speakers else 1
        self.num_speakers = len(self._numbers) * self._variants if corpus.labelled else 0
        rooms = Rooms(mixing, sample_rate, channels) if mixing.rooms and not corpus.reverberant else None
        self._source_chain = source_chain(mixing)
        self._chain = scene_chain(mixing, num_sources, rooms, self._noise_pool())

    def _noise_pool(self) -> Pool | None:
        noise = read_corpus(self.mixing.noise, self.corpus.split) if self.mixing.noise else self.corpus.noise
        if noise and (self.corpus.pack or is_small(noise)):
            screen(noise, self._cache)
        return Pool(noise, noise.speakers, self._cache, Mixing()) if noise else None

    def cast(self, rng: np.random.Generator) -> list[Voice]:
        """Different speakers, one for each source."""
        alike = happens(rng, self.mixing.like_pitch_probability)
        voices: list[Voice] = []
        for pool in self._pools:
            voices.append((self._draw_alike if alike and voices else self._draw)(rng, pool, voices))
        return voices

    def _draw(self, rng: np.random.Generator, pool: Pool, others: Sequence[Voice]) -> Voice:
        speaker, clip = pool.draw(rng, [voice.speaker for voice in others])
        return Voice(speaker, clip, int(rng.integers(len(self.mixing.speeds))))

    def _draw_alike(self, rng: np.random.Generator, pool: Pool, others: Sequence[Voice]) -> Voice:
        """A voice whose pitch is like the first one's, if a few draws find one."""
        for _ in range(_PITCH_TRIES):
            voice = self._draw(rng, pool, others)
            wanted, found = self._pitch(others[0]), self._pitch(voice)
            if not wanted or (found and abs(12 * math.log2(found / wanted)) < SIMILAR_SEMITONES):
                break
        return voice

    def _pitch(self, voice: Voice) -> float | None:
        pitch = self._cache.pitch(voice.clip)
        return pitch and pitch * self.mixing.speeds[voice.speed_index]

    def label(self, voice: Voice) -> int:
        return self._numbers[voice.speaker] * self._variants + voice.speed_index % self._variants

    def mix(self, rng: np.random.Generator, voices: Sequence[Voice], length: int) -> tuple[np.ndarray, np.ndarray]:
        """The mixture `(length, channels)` and its targets `(sources, length, channels)`."""
        low, high = self.mixing.level_difference_db or (0.0, 0.0)
        levels = 10 ** (-rng.uniform(low, high, len(voices)) / 20)
        levels[0] = 1
        versions = 1 + bool(self.corpus.reverberant and self.mixing.dry_targets)
        tracks = np.empty((versions, len(voices), length, self._cache.channels), np.float32)
        sounding = self._count_sounding(rng, len(voices))
        tracks[:, sounding:] = levels[sounding:] = 0
        for index, voice in enumerate(voices[:sounding]):
            alone = self._sound(rng, self._pools[index], voice, length).transformed(self._source_chain, rng)
            if alone.rest is not None:  # What is added to a source by itself is part of that source.
                alone.tracks[0] += alone.rest
            heard = functools.reduce(np.add, alone.tracks[:, 0])
            if self.mixing.level_difference_db is None:
                levels[index] = math.sqrt(power(heard))
            np.multiply(alone.tracks[:, 0], gain_to(float(levels[index]), heard), out=tracks[:, index])
        scene = Scene(tracks, self.sample_rate, levels=levels).transformed(self._chain, rng)
        return scene.mixture, scene.sources

    def _count_sounding(self, rng: np.random.Generator, most: int) -> int:
        shares = np.array(self.mixing.sounding_shares[:most], float)
        return 1 + int(rng.choice(len(shares), p=shares / shares.sum())) if shares.any() else most

    def _sound(self, rng: np.random.Generator, pool: Pool, voice: Voice, length: int) -> Scene:
        """A window of one source at its speed and its place between the channels."""
        factor, channels = self.mixing.speeds[voice.speed_index], self._cache.channels
        windows = pool.window(rng, voice.speaker, voice.clip, speed.input_length(length, factor))
        dry, *wet = (speed.change_speed(window, length, factor) for window in windows)
        tracks = dry[None]
        if wet:
            tracks = np.stack([dry, wet[0] - dry]) if self.mixing.dry_targets else wet[0][None]
        if voice.clip.channels < channels:
            tracks *= effects.pan(rng, channels)
        return Scene(tracks[:, None], self.sample_rate)

    def _source_pools(self, num_sources: int) -> list[Pool]:
        corpus, mixing = self.corpus, self.mixing
        if not corpus.source_names:
            pool = Pool(corpus, corpus.speakers, self._cache, mixing)
            if len(pool.speakers) < num_sources:
                raise DataError(
                    f"{corpus.path}: has {len(pool.speakers)} usable speakers or classes, and a mixture needs "
                    f"{num_sources} different ones. Give a folder with a subfolder for each speaker."
                )
            return [pool] * num_sources
        pools = []
        for role in corpus.source_names:
            pools.append(Pool(corpus, [s for s in corpus.speakers if s.startswith(f"{role}/")], self._cache, mixing))
            if not pools[-1].speakers:
                raise DataError(f"{corpus.path}: has no usable recordings for the source {role!r}.")
        return pools


class DrawnSet(MixtureSet):
    """Seeded mixtures of whole recordings, cut to the shortest, and to 30 s."""

    kind = "mixtures drawn from single-source recordings"

    def __init__(self, mixer: Mixer, count: int, seed: int) -> None:
        self._mixer, self._seed = mixer, seed
        self._casts = [mixer.cast(np.random.default_rng([seed, index, 0])) for index in range(count)]
        labels = [tuple(voice.speaker for voice in voices) for voices in self._casts]
        super().__init__(
            [f"{index:04d}_" + "_".join(speakers).replace("/", "-") for index, speakers in enumerate(labels)],
            num_sources=len(labels[0]),
            sample_rate=mixer.sample_rate,
            source_names=mixer.corpus.source_names,
            labels=labels if mixer.corpus.labelled else None,
        )
        self.skipped = mixer.corpus.skipped

    def extent(self, index: int) -> tuple[int, int]:
        speeds, rate = self._mixer.mixing.speeds, self._mixer.sample_rate
        shortest = min(int(voice.clip.samples / speeds[voice.speed_index]) for voice in self._casts[index])
        return max(1, min(shortest, _LONGEST_EXAMPLE_SECONDS * rate)), rate

    def read(self, index: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([self._seed, index, 1])
        mixture, sources = self._mixer.mix(rng, self._casts[index], self.extent(index)[0])
        return mixture[start:stop], sources[:, start:stop]


def _check_task(corpus: Corpus, mixing: Mixing, task: str) -> None:
    if is_noisy(task) and not (mixing.noise or corpus.noise or NOISE in (corpus.source_names or ())):
        raise DataError(
            f"{corpus.path}: has no noise of its own for the task {task!r}. "
            "Name a folder of noise (Mixing.noise in training, else --noise), or use the task 'clean'."
        )
    if is_reverberant(task) and not (mixing.rooms or corpus.reverberant):
        raise DataError(
            f"{corpus.path}: has no rooms of its own for the task {task!r}. "
            "Name a folder of impulse responses or 'simulated' (Mixing.rooms in training, else --rooms), "
            "or use the task 'clean'."
        )
