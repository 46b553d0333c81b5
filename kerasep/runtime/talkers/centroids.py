"""The centroids of a clustering model over a whole recording, and those that a user passes in."""

from collections.abc import Iterable

import numpy as np

from kerasep.errors import SettingError
from kerasep.runtime.talkers.matching import best_order

_ITERATIONS = 10


def summarise(embedded: dict[str, np.ndarray], power: float) -> tuple[np.ndarray, np.ndarray]:
    """Reduces the outputs of "embed" for one piece to its `(sources, dim)` centroids and how much each counts.

    A centroid counts by its share of the piece's points and by the piece's amplitude, so pauses count for little.
    """
    centroids, weights = embedded["centroids"][0], embedded["weights"].ravel()
    points = embedded["embeddings"].reshape(len(weights), -1)
    nearest = np.argmax(points @ centroids.T - 0.5 * np.sum(centroids**2, axis=1), axis=1)
    masses = np.bincount(nearest, weights, len(centroids))
    return centroids, np.sqrt(power) * masses / max(masses.sum(), 1e-30) + 1e-100


def pool(summaries: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Weighted k-means over the pieces' centroids, in which those of one piece go to different clusters."""
    local, masses = map(np.stack, zip(*summaries, strict=True))  # (pieces, sources, dim), (pieces, sources)
    if len(local) == 1:
        return local[0]
    # The start is a loud piece whose centroids lie far apart: one in which everybody speaks.
    spread = np.sum((local - local.mean(axis=1, keepdims=True)) ** 2, axis=(1, 2))
    pooled, rows = local[np.argmax(spread * masses.min(axis=1))], np.arange(len(local))[:, None]
    for _ in range(_ITERATIONS):
        distances = np.sum((pooled[:, None] - local[:, None]) ** 2, axis=-1)  # (pieces, pooled, local)
        orders = np.array([best_order(-costs) for costs in distances * masses[:, None]])
        weights = masses[rows, orders][..., None]
        pooled = np.sum(weights * local[rows, orders], axis=0) / weights.sum(axis=0)
    if np.allclose(np.linalg.norm(local, axis=-1), 1, atol=1e-2):  # the model keeps its centroids on the sphere
        pooled /= np.maximum(np.linalg.norm(pooled, axis=-1, keepdims=True), 1e-12)
    return pooled.astype(np.float32)


def checked(centroids: np.ndarray, shape: tuple[int | None, ...]) -> np.ndarray:
    array = np.asarray(centroids)
    if array.shape != shape or array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise SettingError(
            f"centroids must be finite numbers of shape {shape}, from this same model; these are {array.dtype} of "
            f"shape {array.shape}."
        )
    return array.astype(np.float32)
