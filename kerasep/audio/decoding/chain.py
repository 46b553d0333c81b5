"""Plays the parts of a joined file one after another."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from kerasep.audio import limits
from kerasep.audio.decoding.decoder import Decoder
from kerasep.audio.resampling import resample_blocks, resampled_length
from kerasep.errors import AudioError


class Chain:
    """Has the highest rate and channel count of its parts, so that none loses anything. One is open at a time."""

    def __init__(self, openers: Sequence[Callable[[], Decoder]], name: str) -> None:
        self._openers, self.channels, self.exact = openers, 1, True
        lengths = []
        for number, opener in enumerate(openers, 1):
            try:
                with contextlib.closing(opener()) as part:
                    lengths.append((part.expected_samples, limits.check_sample_rate(part.sample_rate, name)))
                    self.channels, self.exact = max(self.channels, part.channels), self.exact and part.exact
            except AudioError as error:
                cause = str(error).removeprefix(f"{name}: ")
                raise AudioError(f"{name}: part {number} of the {len(openers)} joined in it {cause}") from None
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
