"""Cutting and joining signals that come as blocks, with time on axis 0."""

from collections.abc import Iterable, Iterator

import numpy as np


class Queue:
    """Draws on blocks of any size, and hands out the sizes that are asked for."""

    def __init__(self, blocks: Iterable[np.ndarray]) -> None:
        self._blocks = iter(blocks)
        self._held: list[np.ndarray] = []

    def peek(self, samples: int) -> np.ndarray:
        """The next `samples` samples, or all that are left."""
        count = sum(map(len, self._held))
        while count < samples and (block := next(self._blocks, None)) is not None:
            self._held.append(block)
            count += len(block)
        if len(self._held) > 1:
            self._held = [np.concatenate(self._held)]
        return self._held[0][:samples] if self._held else np.zeros(0, np.float32)

    def take(self, samples: int) -> np.ndarray:
        taken = self.peek(samples)
        self._held = [held[samples:] for held in self._held]
        return taken

    def chunks(self, samples: int) -> Iterator[np.ndarray]:
        while len(chunk := self.take(samples)):
            yield chunk


def fade_in(samples: int) -> np.ndarray:
    """A raised cosine from 0 to 1, shaped for `(samples, sources, channels)`."""
    return (np.sin(0.5 * np.pi * (np.arange(samples, dtype=np.float32) + 0.5) / max(samples, 1)) ** 2)[:, None, None]
