"""Separating a long signal in overlapping pieces."""

from collections.abc import Callable, Iterator

import numpy as np

from kerasep.runtime.stages.blocks import Queue, fade_in
from kerasep.runtime.talkers.matching import best_order


def cut(queue: Queue, length: int, overlap: int) -> Iterator[tuple[np.ndarray, int]]:
    """Yields pieces, each with the number of its first samples that the piece before also held.

    The last piece reaches back as far as it must to have the full length, so the model sees one shape and never a stub.
    """
    piece, shared = queue.take(length), 0
    while shared < len(piece):
        yield piece, shared
        fresh = queue.take(length - overlap)
        shared = len(piece) - len(fresh)
        piece = np.concatenate([piece[len(fresh) :], fresh])


def separate(
    pieces: Iterator[tuple[np.ndarray, int]], overlap: int, run: Callable[[np.ndarray], np.ndarray], match: bool
) -> Iterator[np.ndarray]:
    """Cross-fades the `(samples, sources, channels)` that `run` gives for each piece.

    With `match`, a piece's sources are first put in the order that best continues the piece before.
    """
    tail = None
    for piece, shared in pieces:
        sources = run(piece)
        if tail is not None:
            sources = sources[shared - overlap :]
            if match:
                likeness = np.einsum("tic,tjc->ij", tail, sources[:overlap], dtype=np.float64)
                sources = sources[:, best_order(likeness)]
            sources = np.concatenate([tail + fade_in(overlap) * (sources[:overlap] - tail), sources[overlap:]])
        end = max(len(sources) - overlap, 0)
        yield sources[:end]
        tail = sources[end:]
    if tail is not None:
        yield tail
