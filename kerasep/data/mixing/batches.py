"""Training batches, each a pure function of the seed and its number."""

import abc
import functools
import itertools
import logging
import math
import pickle
from collections.abc import Generator, Iterator, Sequence
from typing import Any

import numpy as np

from kerasep.data import transforms
from kerasep.data.augmentation.scene import Scene, Transform, power
from kerasep.data.channels import with_channel_axis, without_mono_axis
from kerasep.data.memo import Memo
from kerasep.data.mixing.mixer import Mixer
from kerasep.data.mixing.settings import Mixing, check_whole
from kerasep.data.mixing.workers import from_workers
from kerasep.data.mixture_set import MixtureSet
from kerasep.errors import AudioError, DataError, SettingError
from kerasep.host import quiet

Batch = tuple[np.ndarray, np.ndarray, np.ndarray]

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
        # One allocation, which the allocator then keeps: with two it went back to the system for each batch.
        signals = np.empty(self.values(shard), np.float32)
        return *self.split(signals), self.fill(signals, number, shard)

    def iterate(
        self, start: int = 0, shard: tuple[int, int] = (0, 1), speakers: bool = False, workers: int = 0
    ) -> "BatchIterator":
        """The batches from number `start` on, as NumPy arrays, the same for any number of worker processes.

        It yields `(mixture, sources)`, or with `speakers` `({"mixture": ..., "speakers": ...}, sources)`. With no
        `workers`, batches are made in this process. `close()` ends the workers, as does the end of this process.
        """
        if speakers and not self.num_speakers:
            raise DataError("The training data has no speaker labels. Give a folder with a subfolder for each speaker.")
        check_whole(0, start=start, workers=workers)
        self._rows(shard)
        return BatchIterator(self, start, shard, speakers, workers)

    def dataset(self, speakers: bool = False, start: int = 0, shard: tuple[int, int] = (0, 1), workers: int = 0) -> Any:
        """What `iterate` yields, for `fit`: a `tf.data.Dataset` of static shapes, or off TensorFlow a `PyDataset`."""
        check_whole(0, workers=workers)
        # Making one batch here raises the user's mistakes as themselves, and not wrapped in a TensorFlow error.
        sample = next(self.iterate(start, shard, speakers))
        with quiet.starting_tensorflow():
            from kerasep.data.mixing.datasets import as_dataset
        return as_dataset(lambda skipped: self.iterate(start + skipped, shard, speakers, workers), sample)

    def values(self, shard: tuple[int, int]) -> int:
        """How many floats a batch's mixtures and sources take."""
        return len(self._rows(shard)) * (1 + self.num_sources) * self.samples * self.channels

    def split(self, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of that many floats as mixtures and sources."""
        signals = without_mono_axis(signals.reshape(-1, self.samples, self.channels))
        rows = len(signals) // (1 + self.num_sources)
        return signals[:rows], signals[rows:].reshape(rows, self.num_sources, *signals.shape[1:])

    def fill(self, signals: np.ndarray, number: int, shard: tuple[int, int]) -> np.ndarray:
        """Writes a batch into that many floats, and returns its labels."""
        mixtures, sources = self.split(signals)
        labels = np.empty(sources.shape[:2], np.int32)
        for row, (mixture, targets, speakers) in enumerate(self._examples(number, self._rows(shard))):
            if not math.isfinite(power(mixture)):
                raise DataError(f"Batch {number} holds NaN or infinity. Check your transforms.")
            mixtures[row], sources[row], labels[row] = without_mono_axis(mixture), without_mono_axis(targets), speakers
        return labels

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


class BatchIterator(Iterator[Any]):
    """What `Batches.iterate` gives. The workers start with the first batch that is asked for."""

    def __init__(self, batches: Batches, start: int, shard: tuple[int, int], speakers: bool, workers: int) -> None:
        self._speakers = speakers
        self._batches = _series(batches, start, shard, workers)

    def __next__(self) -> Any:
        mixtures, sources, labels = next(self._batches)
        return ({"mixture": mixtures, "speakers": labels} if self._speakers else mixtures), sources

    def close(self) -> None:
        self._batches.close()


def _series(batches: Batches, start: int, shard: tuple[int, int], workers: int) -> Generator[Batch, None, None]:
    if workers and (pickled := _pickled(batches)):
        yield from from_workers(batches, pickled, start, shard, workers)
    for number in itertools.count(start):
        yield batches.batch(number, shard)


def _pickled(batches: Batches) -> bytes | None:
    import cloudpickle

    try:
        return cloudpickle.dumps(batches)
    except (TypeError, pickle.PicklingError) as error:
        logger.warning("Making batches in this process, since the data cannot be sent to workers: %s", error)
        return None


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
        self._order = Memo(_order, 4)
        self._sample_rate = sample_rate
        flip = transforms.Flip(mixing.channel_swap_probability, mixing.sign_flip_probability)
        self._source_chain: list[Transform] = [flip, *mixing.source_transforms]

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
                alone = Scene(given[None, None, index, start : start + self.samples].copy(), self._sample_rate)
                sources[index] = alone.transformed(self._source_chain, rng).mixture
                labels.append(speakers[index])
            # Whatever else the mixture holds, like noise, stays as it was.
            mixture = mixture[: self.samples] + (sources - own[:, : self.samples]).sum(axis=0)
            if mixing.transforms:
                scene = Scene(sources[None], self._sample_rate, rest=mixture - sources.sum(axis=0))
                mixture, sources = scene.transformed(mixing.transforms, rng).mixture, scene.sources
            yield mixture, sources, labels

    def _window(self, number: int, row: int) -> tuple[np.ndarray, np.ndarray, list[int], int]:
        """A window with room for the time shift, its labels, and how much of that room the item fills."""
        rng = self._rng(_WINDOW, number, row)
        epoch, place = divmod(number * self.batch_size + row, len(self._data))
        index = int(self._order(self.seed, epoch, len(self._data))[place])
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


def _order(seed: int, epoch: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, _ORDER, epoch, 0]).permutation(count)
