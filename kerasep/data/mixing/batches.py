"""Training batches, each a pure function of the seed and its number."""

import abc
import functools
import itertools
import logging
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kerasep import quiet
from kerasep.data.augmentation import effects
from kerasep.data.channels import with_channel_axis, without_mono_axis
from kerasep.data.mixing.mixer import Mixer
from kerasep.data.mixing.pool import power
from kerasep.data.mixing.settings import Mixing
from kerasep.data.mixture_set import MixtureSet
from kerasep.errors import AudioError, DataError, SettingError

Batch = tuple[np.ndarray, np.ndarray, np.ndarray]

_PREFETCHED = 4
_TRIES = 4
_SILENT = 1e-6  # of the mixture's power
_MOST_FAILURES = 100
_ORDER, _WINDOW, _DEAL, _AUGMENT = range(4)

logger = logging.getLogger(__name__)


class Batches(abc.ABC):
    """An endless series of batches of windows.

    Attributes:
        num_speakers: The size of the label space, or 0 if the data has no labels.
        speakers: Their names. With `speeds_as_speakers`, each has one label for each speed, side by side.
    """

    num_speakers = 0
    speakers: tuple[str, ...] = ()

    def __init__(self, *, batch_size: int, num_sources: int, samples: int, channels: int, seed: int) -> None:
        self.batch_size, self.num_sources, self.samples, self.channels = batch_size, num_sources, samples, channels
        self.seed = seed

    @abc.abstractmethod
    def _examples(self, number: int, rows: range) -> Iterator[tuple[np.ndarray, np.ndarray, Sequence[int] | int]]:
        """For some rows of a batch: mixture `(samples, channels)`, sources `(sources, samples, channels)`, labels."""

    def batch(self, number: int, shard: tuple[int, int] = (0, 1)) -> Batch:
        """Mixtures, sources and speaker labels as NumPy arrays: slice i of k of a batch, for `shard=(i, k)`."""
        rows = self._rows(shard)
        # One allocation, which the allocator then keeps: with two it went back to the system for each batch.
        signals = np.empty((len(rows) * (1 + self.num_sources), self.samples, self.channels), np.float32)
        mixtures, sources = signals[: len(rows)], signals[len(rows) :].reshape(len(rows), -1, *signals.shape[1:])
        labels = np.empty((len(rows), self.num_sources), np.int32)
        for row, example in enumerate(self._examples(number, rows)):
            mixtures[row], sources[row], labels[row] = example
        return without_mono_axis(mixtures), without_mono_axis(sources), labels

    def dataset(self, speakers: bool = False, start: int = 0, shard: tuple[int, int] = (0, 1)) -> Any:
        """A `tf.data.Dataset` of the batches from number `start` on, with static shapes.

        It yields `(mixture, sources)`, or with `speakers` `({"mixture": ..., "speakers": ...}, sources)`.
        """
        if speakers and not self.num_speakers:
            raise DataError("The training data has no speaker labels. Give a folder with a subfolder for each speaker.")
        self._rows(shard)
        quiet.import_tensorflow()
        import tensorflow as tf

        batches = self._tensors(start, shard)
        options = tf.data.Options()
        options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.OFF
        if speakers:
            batches = batches.map(lambda mixture, sources, labels: ({"mixture": mixture, "speakers": labels}, sources))
        else:
            batches = batches.map(lambda mixture, sources, labels: (mixture, sources))
        endless = tf.data.experimental.assert_cardinality(tf.data.INFINITE_CARDINALITY)
        return batches.apply(endless).prefetch(_PREFETCHED).with_options(options)

    def _tensors(self, start: int, shard: tuple[int, int]) -> Any:
        import tensorflow as tf

        # Making one batch here raises the user's mistakes as themselves, and not wrapped in a TensorFlow error.
        signature = tuple(tf.TensorSpec(array.shape, array.dtype) for array in self.batch(start, shard))
        return tf.data.Dataset.from_generator(
            lambda: (self.batch(number, shard) for number in itertools.count(start)), output_signature=signature
        )

    def _rows(self, shard: tuple[int, int]) -> range:
        index, count = shard
        if not 0 <= index < count:
            raise SettingError(f"shard must be (i, k) with 0 <= i < k, not {shard!r}.")
        if self.batch_size % count:
            raise SettingError(f"a batch of {self.batch_size} cannot be shared by {count}. Make it a multiple of that.")
        size = self.batch_size // count
        return range(index * size, (index + 1) * size)

    def _rng(self, purpose: int, number: int, row: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose, number, row])


class MixedBatches(Batches):
    """New mixtures for ever."""

    def __init__(self, mixer: Mixer, **shape: int) -> None:
        super().__init__(**shape)
        self.mixer, self.num_speakers = mixer, mixer.num_speakers
        self.speakers = mixer.corpus.speakers if mixer.corpus.labelled else ()

    def _examples(self, number: int, rows: range) -> Iterator[tuple[np.ndarray, np.ndarray, Sequence[int]]]:
        for row in rows:
            rng = self._rng(_WINDOW, number, row)
            voices = self.mixer.cast(rng)
            yield *self.mixer.mix(rng, voices, self.samples), [self.mixer.label(voice) for voice in voices]


class WindowBatches(Batches):
    """Random windows of a fixed set, which is gone through in a new order each epoch."""

    def __init__(self, data: MixtureSet, mixing: Mixing, sample_rate: int, **shape: int) -> None:
        super().__init__(**shape)
        self._data, self._mixing = data, mixing
        self._shift = round(mixing.time_shift * sample_rate)
        self._numbers = {speaker: number for number, speaker in enumerate(data.speakers)}
        self.speakers, self.num_speakers = data.speakers, len(data.speakers)
        self._order = functools.lru_cache(maxsize=4)(lambda epoch: self._rng(_ORDER, epoch).permutation(len(data)))

    def _examples(self, number: int, rows: range) -> Iterator[tuple[np.ndarray, np.ndarray, Sequence[int]]]:
        mixing, window = self._mixing, functools.cache(functools.partial(self._window, number))
        donors = np.tile(np.arange(self.batch_size), (self.num_sources, 1))
        if mixing.shuffle_sources or mixing.remix:
            donors[1:] = self._rng(_DEAL, number).permuted(donors[1:], axis=1)
        for row in rows:
            rng = self._rng(_AUGMENT, number, row)
            mixture, own, *_ = window(row)
            sources, labels = np.empty_like(own[:, : self.samples]), []
            for index, donor in enumerate(donors[:, row].tolist()):
                _, given, speakers, shift = window(donor)
                start = rng.integers(shift + 1)
                sources[index] = effects.flipped(rng, given[index, start : start + self.samples], mixing)
                labels.append(speakers[index])
            # Whatever else the mixture holds, like noise, stays as it was.
            yield mixture[: self.samples] + (sources - own[:, : self.samples]).sum(axis=0), sources, labels

    def _window(self, number: int, row: int) -> tuple[np.ndarray, np.ndarray, list[int], int]:
        """A window with room for the time shift, its labels, and how much of that room the item fills."""
        rng = self._rng(_WINDOW, number, row)
        epoch, place = divmod(number * self.batch_size + row, len(self._data))
        index = int(self._order(epoch)[place])
        for _ in range(_MOST_FAILURES):
            try:
                return self._audible(rng, index)
            except AudioError as error:
                if (name := self._data.names[index]) not in self._data.skipped:
                    self._data.skipped[name] = str(error)
                    logger.warning("Skipped %s: %s (%d so far)", name, error, len(self._data.skipped))
                index = int(rng.integers(len(self._data)))
        raise DataError(f"Hardly any mixture can be read. One of them: {next(iter(self._data.skipped.values()))}")

    def _audible(self, rng: np.random.Generator, index: int) -> tuple[np.ndarray, np.ndarray, list[int], int]:
        """Tries for a window in which every source sounds. A named source's silence is to be learnt, so it may stay."""
        spare = max(0, self._data.samples(index) - self.samples)
        shift = min(self._shift, spare)
        for _ in range(_TRIES if spare > shift else 1):
            example = self._data.window(index, int(rng.integers(spare - shift + 1)), self.samples + shift)
            floor = _SILENT * power(example.mixture)
            if floor and (self._data.source_names or all(power(source) > floor for source in example.sources)):
                break
        labels = [self._numbers[speaker] for speaker in example.speakers or ()] or [0] * self.num_sources
        return with_channel_axis(example.mixture, 2), with_channel_axis(example.sources, 3), labels, shift
