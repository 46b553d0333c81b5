"""A `MixtureSet` that the caller has made, in the place of a path."""

import copy
from collections.abc import Sequence

import numpy as np

from kerasep.data.mixture_set import MixtureSet
from kerasep.data.readers.audio_files import FileSet
from kerasep.errors import DataError


def served(mixtures: MixtureSet, sample_rate: int | None, source_names: tuple[str, ...] | None) -> MixtureSet:
    """The same examples at another rate, or with the sources in a model's order. The caller's object stays as it is."""
    if not len(mixtures):
        raise DataError(f"{mixtures}: holds no mixtures.")
    own, wanted = mixtures.source_names or source_names, source_names or mixtures.source_names
    if own and wanted and sorted(own) != sorted(wanted):
        raise DataError(f"{mixtures}: has the sources {', '.join(own)}, and the model has {', '.join(wanted)}.")
    if isinstance(mixtures, FileSet) and own == wanted:  # A copy keeps its quick reading of windows.
        result: MixtureSet = copy.copy(mixtures)
    else:
        result = _View(
            mixtures, [own.index(name) for name in wanted] if own and wanted else range(mixtures.num_sources)
        )
    result.sample_rate, result.source_names = sample_rate or mixtures.sample_rate, wanted
    return result


def padded(mixtures: MixtureSet, num_sources: int) -> MixtureSet:
    """With silent sources after its own."""
    return mixtures if mixtures.num_sources == num_sources else _Padded(mixtures, num_sources)


class _Padded(MixtureSet):
    def __init__(self, whole: MixtureSet, num_sources: int) -> None:
        super().__init__(whole.names, num_sources=num_sources, sample_rate=whole.sample_rate)
        self.kind, self.channels, self.skipped, self._whole = whole.kind, whole.channels, whole.skipped, whole

    def extent(self, index: int) -> tuple[int, int]:
        return self._whole.extent(index)

    def read(self, index: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        mixture, sources = self._whole.read(index, start, stop)
        return mixture, np.concatenate([sources, np.zeros((self.num_sources - len(sources), *mixture.shape))])


class _View(MixtureSet):
    """Checks what a user's `read` gives, since a wrong shape would fail far from its cause."""

    def __init__(self, whole: MixtureSet, order: Sequence[int]) -> None:
        labels = [tuple(item[place] for place in order) for item in whole.labels] if whole.labels else None
        super().__init__(whole.names, num_sources=whole.num_sources, labels=labels)
        self.kind, self.channels, self.skipped = whole.kind, whole.channels, dict(whole.skipped)
        self._whole, self._order = whole, list(order)

    def __str__(self) -> str:
        return str(self._whole)

    def extent(self, index: int) -> tuple[int, int]:
        samples, rate = self._whole.extent(index)
        return int(samples), int(rate)

    def read(self, index: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        mixture, sources = map(np.asarray, self._whole.read(index, start, stop))
        call = f"{self}.read({index}, {start}, {stop})"
        fits = mixture.ndim in (1, 2) and len(mixture) == stop - start
        if not fits or sources.shape != (self.num_sources, *mixture.shape):
            raise DataError(
                f"{call} gave shapes {mixture.shape} and {sources.shape}, not ({stop - start}[, channels]) and "
                f"({self.num_sources}, {stop - start}[, channels])."
            )
        if not (np.isfinite(mixture).all() and np.isfinite(sources).all()):
            raise DataError(f"{call} gave NaN or infinity, for {self.names[index]!r}.")
        return mixture, sources[self._order]
