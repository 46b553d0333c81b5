"""Plays the parts of a joined file one after another."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from kerasep.audio import limits
from kerasep.audio.decoding.decoder import Decoder
from kerasep.audio.resampling import resample_blocks, resampled_length
from kerasep.audio.source import Source
from kerasep.errors import AudioError


class Chain:
    """Has the highest rate and channel count of its parts, so that none loses anything. One is open at a time."""

    def __init__(self, openers: Sequence[Callable[[], Decoder]], source: Source) -> None:
        self._openers: list[Callable[[], Decoder]] = []
        lengths, failures = [], {}
        self.channels, self.exact = 1, True
        for number, opener in enumerate(openers, 1):
            try:
                with contextlib.closing(opener()) as part:
                    lengths.append((part.expected_samples, limits.check_sample_rate(part.sample_rate, source.name)))
                    self.channels, self.exact = max(self.channels, part.channels), self.exact and part.exact
                self._openers.append(opener)
            except AudioError as error:
                failures[number] = error
        if not lengths:
            raise failures[1]
        for number, failure in failures.items():
            cause = str(failure).removeprefix(f"{source.name}: ")
            source.warn(f"part {number} of the {len(openers)} joined in it is left out. It {cause}")
        self.sample_rate = max(rate for _, rate in lengths)
        self.expected_samples = sum(resampled_length(*length, self.sample_rate) for length in lengths)

    def blocks(self) -> Iterator[np.ndarray]:
        for opener in self._openers:
            with contextlib.closing(opener()) as part:
                for block in resample_blocks(part.blocks(), part.sample_rate, self.sample_rate):
                    if len(block):
                        yield self._widened(block)

    def close(self) -> None:
        pass

    def _widened(self, block: np.ndarray) -> np.ndarray:
        """Mono goes to left and right, and further channels stay silent."""
        if block.shape[1] == 1 < self.channels:
            block = np.repeat(block, 2, axis=1)
        return np.pad(block, [(0, 0), (0, self.channels - block.shape[1])])
