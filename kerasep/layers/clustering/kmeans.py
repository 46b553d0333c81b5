"""k-means inside the graph."""

import math
from typing import Any

from keras import ops

from kerasep.errors import SettingError
from kerasep.layers import streaming
from kerasep.layers.base import Float32Layer, register
from kerasep.layers.clustering.permutations import assignments, one_hot_of_largest
from kerasep.layers.tensors import Tensor, check_shape, place_of_largest, product, reshape, rows_at, shape_of

_TINY_WEIGHT = 1e-6
_ITERATIONS_IN_A_BLOCK = 2


@register
class KMeans(Float32Layer):
    """Finds centroids by a fixed number of Lloyd's iterations. It draws nothing at random, and converts to TFLite.

    The first centroid starts at the point furthest from the mean, and each next one at the point furthest from those
    before it. In a stream the centroids are running means that slowly forget.

    Args:
        num_clusters: The number of centroids.
        iterations: The number of iterations.
        exclusive: Whether a frame's points, one for each cluster, must go to different clusters.
        memory_frames: In a stream, the frames over which a point's weight falls to 1/e.

    Call arguments:
        points: `(batch, ..., size)`; with `exclusive`, `(batch, frames, num_clusters, size)`.
        weights: How much each point counts, `(batch, ...)`.

    Returns `(batch, num_clusters, size)`.

    Example:
        >>> keras.ops.convert_to_numpy(KMeans(2)(keras.ops.array([[[0.0], [1.0], [9.0], [11.0]]]))).round(3).ravel()
        array([10. ,  0.5], dtype=float32)
    """

    def __init__(
        self,
        num_clusters: int,
        iterations: int = 10,
        exclusive: bool = False,
        memory_frames: float = 1000.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.num_clusters = num_clusters
        self.iterations = iterations
        self.exclusive = exclusive
        self.memory_frames = memory_frames

    def call(self, points: Tensor, weights: Tensor | None = None) -> Tensor:
        if self.exclusive and (len(points.shape) != 4 or points.shape[2] != self.num_clusters):
            raise SettingError(
                f"Exclusive k-means takes (batch, frames, {self.num_clusters}, size), not {tuple(points.shape)}."
            )
        if weights is not None:
            check_shape("k-means weights", weights, points.shape[:-1])
        batch, frames, *_, size = shape_of(points)
        points = reshape(points, [batch, -1, size])
        weights = ops.ones_like(points[..., :1]) if weights is None else reshape(weights, [batch, -1, 1])
        centroids = self._seeds(points, weights)
        if stream := streaming.current():
            return self._running(stream, points, weights, centroids, math.exp(-frames / self.memory_frames))
        for _ in range(self.iterations):
            centroids, _ = self._step(points, weights, centroids, centroids, _TINY_WEIGHT)
        return centroids

    def _seeds(self, points: Tensor, weights: Tensor) -> Tensor:
        weight = ops.sum(weights, 1, keepdims=True) + _TINY_WEIGHT
        distances = _squared_distances(points, product(weights, points, transpose_a=True) / weight)
        seeds = []
        for number in range(self.num_clusters):
            furthest = place_of_largest(distances * weights, 1)
            seeds.append(rows_at(points, furthest))
            to_this = _squared_distances(points, seeds[-1])
            distances = ops.minimum(distances, to_this) if number else to_this
        return ops.concatenate(seeds, 1)

    def _step(self, points: Tensor, weights: Tensor, centroids: Tensor, prior: Tensor, prior_weight: Any) -> Any:
        """One iteration. A cluster with no points stays at its prior."""
        lengths = ops.expand_dims(ops.sum(ops.square(centroids), -1), 1)
        nearness = product(points, centroids, transpose_b=True) - lengths / 2
        if self.exclusive:
            batch, count = shape_of(points)[0], self.num_clusters
            members = reshape(assignments(reshape(nearness * weights, [batch, -1, count, count])), [batch, -1, count])
        else:
            members = one_hot_of_largest(nearness)
        members = members * weights
        totals = ops.expand_dims(ops.sum(members, 1), -1) + prior_weight
        return (product(members, points, transpose_a=True) + prior * prior_weight) / totals, totals

    def _running(
        self, stream: streaming.Stream, points: Tensor, weights: Tensor, seeds: Tensor, decay: float
    ) -> Tensor:
        before, keep_centroids = stream.carry(tuple(seeds.shape))
        totals, keep_totals = stream.carry((1, self.num_clusters, 1))
        started = ops.cast(totals > 0, "float32")
        prior = centroids = started * before + (1 - started) * seeds
        prior_weight = decay * totals + _TINY_WEIGHT
        for _ in range(_ITERATIONS_IN_A_BLOCK):
            centroids, totals = self._step(points, weights, centroids, prior, prior_weight)
        keep_centroids(centroids)
        keep_totals(ops.relu(totals - 2 * _TINY_WEIGHT))
        return centroids


def _squared_distances(points: Tensor, centre: Tensor) -> Tensor:
    return ops.sum(ops.square(points - centre), -1, keepdims=True)
