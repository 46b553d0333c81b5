"""Makes new mixtures from a corpus."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kerasep.audio.pitch import SIMILAR_SEMITONES, median_pitch
from kerasep.data.augmentation import effects, speed, timbre, turns
from kerasep.data.augmentation.effects import happens
from kerasep.data.augmentation.rooms import Rooms
from kerasep.data.mixing.cache import AudioCache, Clip
from kerasep.data.mixing.pool import Pool, is_small, power, screen
from kerasep.data.mixing.settings import Mixing, is_noisy, is_reverberant
from kerasep.data.mixture_set import MixtureSet
from kerasep.data.readers.corpus import Corpus, read_corpus
from kerasep.data.readers.roles import NOISE
from kerasep.errors import DataError

_LONGEST_EXAMPLE_SECONDS = 30
_HIGHEST_PEAK = 0.99
_LARGEST_OFFSET = 1.5
_PITCH_TRIES = 12
_PITCH_SECONDS = 4

logger = logging.getLogger(__name__)


class Voice(NamedTuple):
    """One source of a mixture that is yet to be made."""

    speaker: str
    clip: Clip
    speed_index: int


class Mixer:
    """Mixes as `mixing` says. Every result depends only on the generator that is passed in."""

    def __init__(
        self, corpus: Corpus, *, sample_rate: int, num_sources: int, channels: int, mixing: Mixing, task: str
    ) -> None:
        _check_task(corpus, mixing, task)
        self.corpus, self.mixing, self.sample_rate = corpus, mixing, sample_rate
        self._cache = AudioCache(sample_rate, channels, mixing.decoder)
        if is_small(corpus):
            screen(corpus, self._cache)
        if not corpus.labelled:
            logger.warning("%s: has no speaker labels, so each recording counts as a speaker of its own.", corpus.path)
        self._pools = self._source_pools(num_sources)
        self._numbers = {speaker: number for number, speaker in enumerate(corpus.speakers)}
        self._variants = len(mixing.speeds) if mixing.speeds_as_speakers else 1
        self.num_speakers = len(self._numbers) * self._variants if corpus.labelled else 0
        self._rooms = Rooms(mixing, sample_rate, channels) if mixing.rooms else None
        self._pitches: dict[str, float | None] = {}
        self._noise = None
        if noise := read_corpus(mixing.noise, corpus.split) if mixing.noise else corpus.noise:
            if is_small(noise):
                screen(noise, self._cache)
            self._noise = Pool(noise, noise.speakers, self._cache, Mixing())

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
        clip = voice.clip
        if clip.path not in self._pitches:
            length = min(clip.samples, _PITCH_SECONDS * self.sample_rate)
            start = min(max(0, clip.loudest - length // 2), clip.samples - length)
            self._pitches[clip.path] = median_pitch(self._cache.read(clip, start, length), self.sample_rate)
        pitch = self._pitches[clip.path]
        return pitch and pitch * self.mixing.speeds[voice.speed_index]

    def label(self, voice: Voice) -> int:
        return self._numbers[voice.speaker] * self._variants + voice.speed_index % self._variants

    def mix(self, rng: np.random.Generator, voices: Sequence[Voice], length: int) -> tuple[np.ndarray, np.ndarray]:
        """The mixture `(length, channels)` and its targets `(sources, length, channels)`."""
        mixing = self.mixing
        # `heard[0]` is the targets and `heard[-1]` what reaches the microphone: one and the same outside a room.
        heard = np.empty((1 + bool(self.corpus.reverberant), len(voices), length, self._cache.channels), np.float32)
        low, high = mixing.level_difference_db or (0.0, 0.0)
        levels = 10 ** (-rng.uniform(low, high, len(voices)) / 20)
        levels[0] = 1
        for index, voice in enumerate(voices):
            self._sound(rng, self._pools[index], voice, float(levels[index]), heard[:, index])
        if mixing.level_difference_db is None:
            levels = np.sqrt([power(source) for source in heard[-1]])
        levels[self._thin_out(rng, heard)] = 0
        if self._rooms and len(heard) == 1 and happens(rng, mixing.room_probability):
            heard = np.stack(self._rooms.apply(rng, heard[0]))
        targets, mixture = heard[0 if mixing.dry_targets else -1], heard[-1].sum(axis=0)
        if self._noise and happens(rng, mixing.noise_probability):
            (noise,) = self._noise.window(rng, *self._noise.draw(rng), length)
            (noise,) = timbre.varied(rng, noise[None], mixing, self.sample_rate)
            noise *= _gain(noise, float(levels.max()) * 10 ** (-rng.uniform(*mixing.noise_snr_db) / 20))
            mixture += noise
        if happens(rng, mixing.telephone_probability):
            narrow = effects.telephone(np.concatenate([mixture[None], targets]), self.sample_rate)
            mixture, targets = narrow[0], narrow[1:]
        if happens(rng, mixing.low_pass_probability):
            cutoff = rng.uniform(*mixing.low_pass_hz)
            narrow = effects.low_pass(np.concatenate([mixture[None], targets]), self.sample_rate, cutoff)
            mixture, targets = narrow[0], narrow[1:]
        if happens(rng, mixing.codec_probability):
            mixture = effects.coded(rng, mixture, self.sample_rate, str(rng.choice(mixing.codecs)))
        if happens(rng, mixing.offset_probability):
            mixture = mixture + np.float32(rng.uniform(-_LARGEST_OFFSET, _LARGEST_OFFSET) * math.sqrt(power(mixture)))
        peak = float(max(mixture.max(), -mixture.min(), 1e-12))
        gain = min(_gain(mixture, 10 ** (rng.uniform(*mixing.level_db) / 20)), _HIGHEST_PEAK / peak)
        mixture *= gain
        targets *= gain
        return mixture, targets

    def _sound(self, rng: np.random.Generator, pool: Pool, voice: Voice, level: float, out: np.ndarray) -> None:
        """Writes one source into `out`, `(1 or 2, length, channels)`, at an RMS level unless it keeps its own."""
        factor, length, channels = self.mixing.speeds[voice.speed_index], *out.shape[1:]
        windows = pool.window(rng, voice.speaker, voice.clip, speed.input_length(length, factor))
        for version, window in zip(out, windows, strict=True):
            version[:] = speed.change_speed(window, length, factor)
        out[:] = timbre.varied(rng, out, self.mixing, self.sample_rate)
        if voice.clip.channels < channels:
            out *= effects.pan(rng, channels)
        gain = 1.0 if self.mixing.level_difference_db is None else _gain(out[-1], level)
        np.multiply(effects.flipped(rng, out, self.mixing), gain, out=out)

    def _thin_out(self, rng: np.random.Generator, heard: np.ndarray) -> list[int]:
        """Silences stretches and whole sources in place, and returns which sources are now silent."""
        count = heard.shape[1]
        if happens(rng, self.mixing.turn_probability):
            turns.take_turns(rng, heard, self.mixing, self.sample_rate)
        elif happens(rng, self.mixing.sparse_probability):
            for index in range(count):
                effects.silence_stretch(rng, heard[:, index], rng.uniform(*self.mixing.sparse_share), self.sample_rate)
        if count == 1 or not happens(rng, self.mixing.silent_probability):
            return []
        silent = rng.permutation(count)[: rng.integers(1, count)].tolist()
        heard[:, silent] = 0
        return silent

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


def _gain(signal: np.ndarray, level: float) -> float:
    """The factor that brings a signal to an RMS level. Silence stays silence."""
    rms = math.sqrt(power(signal))
    return level / rms if rms > 1e-15 else 0.0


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
