"""Fixed sets of mixtures: what every reader gives, and what a new one has to implement."""

import abc
import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from kerasep import audio
from kerasep.data.channels import to_channels, with_channel_axis, without_mono_axis

_RESAMPLER_REACH = 128


@dataclasses.dataclass(frozen=True, eq=False)
class Example:
    """A mixture with its references, in float32. Noise and reverberation are in the mixture only.

    Attributes:
        name: Unique within its set.
        mixture: `(samples[, channels])`.
        sources: `(sources, samples[, channels])`.
        sample_rate: In hertz.
        speakers: A label for each source, or None.
    """

    name: str
    mixture: np.ndarray
    sources: np.ndarray
    sample_rate: int
    speakers: tuple[str, ...] | None = None


class MixtureSet(abc.ABC):
    """A sequence of `Example`s, read when asked for.

    A reader implements `extent` and `read` at the files' own rate and channel count. This class converts both.
    Every function of `kerasep.data` that takes a path takes a set too.

    Args:
        names: One for each item.
        num_sources: Sources in each item.
        sample_rate: The rate to serve, or None for each item's own.
        source_names: The sources' names, when their order is fixed.
        labels: For each item, the speaker of each source.

    Attributes:
        channels: The channel count to serve, or None for each item's own.
        skipped: Why each file or item that was left out was left out.
    """

    kind = "fixed mixtures"

    def __init__(
        self,
        names: Sequence[str],
        *,
        num_sources: int,
        sample_rate: int | None = None,
        source_names: Sequence[str] | None = None,
        labels: Sequence[tuple[str, ...]] | None = None,
    ) -> None:
        self.names = names
        self.num_sources = num_sources
        self.sample_rate = sample_rate
        self.source_names = tuple(source_names) if source_names else None
        self.labels = labels
        self.speakers = tuple(sorted({speaker for item in labels or () for speaker in item}))
        self.channels: int | None = None
        self.skipped: dict[str, str] = {}

    @abc.abstractmethod
    def extent(self, index: int) -> tuple[int, int]:
        """An item's length in samples at its own rate, and that rate. Training asks often, so keep it cheap."""

    @abc.abstractmethod
    def read(self, index: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The mixture `(samples[, channels])` and sources `(sources, samples[, channels])` from `start` to `stop`.

        Both count samples at the item's own rate, and lie within its extent.
        """

    def __str__(self) -> str:
        return type(self).__name__

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Example]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Example:
        index = range(len(self))[index]
        samples, rate = self.extent(index)
        return self._example(index, self._converted(index, 0, samples, rate), self.sample_rate or rate)

    def samples(self, index: int) -> int:
        """An item's length at the rate that is served."""
        samples, rate = self.extent(index)
        return samples * (self.sample_rate or rate) // rate

    def window(self, index: int, start: int, length: int) -> Example:
        """`length` samples of an item from `start`, at the rate that is served, with zeros past its end."""
        samples, rate = self.extent(index)
        served = self.sample_rate or rate
        first, last, offset = resampled_span(start, length, rate, served)
        signals = self._converted(index, min(first, max(0, samples - 1)), min(last, samples), rate)
        signals = signals[:, offset:][:, :length]
        return self._example(index, np.pad(signals, ((0, 0), (0, length - signals.shape[1]), (0, 0))), served)

    def _converted(self, index: int, start: int, stop: int, rate: int) -> np.ndarray:
        """The mixture and then the sources, `(1 + sources, samples, channels)`."""
        mixture, sources = self.read(index, start, stop)
        signals = np.concatenate([with_channel_axis(mixture, 2)[None], with_channel_axis(sources, 3)], dtype=np.float32)
        signals = to_channels(signals, self.channels or signals.shape[-1], self.names[index])
        if self.sample_rate in (None, rate):
            return signals
        return np.stack([audio.resample(signal, rate, self.sample_rate or rate) for signal in signals])

    def _example(self, index: int, signals: np.ndarray, rate: int) -> Example:
        signals = without_mono_axis(signals)
        return Example(self.names[index], signals[0], signals[1:], rate, self.labels[index] if self.labels else None)


def resampled_span(start: int, length: int, from_rate: int, to_rate: int) -> tuple[int, int, int]:
    """From where to where to read at `from_rate` for a window at `to_rate`, and where that starts once resampled.

    The span opens at an instant that is a sample at both rates, so that the window equals a slice of the whole.
    """
    down, up = (rate // math.gcd(from_rate, to_rate) for rate in (from_rate, to_rate))
    margin = 0 if from_rate == to_rate else _RESAMPLER_REACH * -(-to_rate // from_rate)
    first, last = max(0, start - margin) // up, -(-(start + length + margin) // up)
    return first * down, last * down, start - first * up


def spread(whole: MixtureSet, count: int | None) -> MixtureSet:
    """At most `count` items, spread evenly over a set."""
    if count is None or count >= len(whole):
        return whole
    return _Selection(whole, [index * len(whole) // count for index in range(count)])


class _Selection(MixtureSet):
    def __init__(self, whole: MixtureSet, indices: Sequence[int]) -> None:
        super().__init__(
            [whole.names[index] for index in indices],
            num_sources=whole.num_sources,
            sample_rate=whole.sample_rate,
            source_names=whole.source_names,
            labels=[whole.labels[index] for index in indices] if whole.labels else None,
        )
        self.kind, self.channels, self.skipped = whole.kind, whole.channels, whole.skipped
        self._whole, self._indices = whole, indices

    def extent(self, index: int) -> tuple[int, int]:
        return self._whole.extent(self._indices[index])

    def read(self, index: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return self._whole.read(self._indices[index], start, stop)
