"""The noise that Wavesplit adds to `(batch, sources, size)` centroids in training."""

from keras import ops, random

from kerasep.layers.tensors import Tensor, shape_of, unit_length


def with_noise(centroids: Tensor, deviation: float, seeds: random.SeedGenerator) -> Tensor:
    if not deviation:
        return centroids
    return centroids + random.normal(tuple(shape_of(centroids)), stddev=deviation, seed=seeds)


def with_mixup(centroids: Tensor, rate: float, seeds: random.SeedGenerator, stand_ins: Tensor | None = None) -> Tensor:
    """Moves a share `rate` of the centroids up to half way toward one of another example's.

    An example that is alone in its batch moves toward `stand_ins`.
    """
    if not rate:
        return centroids
    batch, count, _ = shape_of(centroids)
    shift = 1 + ops.cast(random.uniform((), seed=seeds) * ops.cast(batch - 1, "float32"), "int32")
    others = ops.take(centroids, (ops.arange(batch, dtype="int32") + shift) % batch, axis=0)
    if stand_ins is not None:
        others = ops.where(batch > 1, others, stand_ins)
    amounts, draws = (random.uniform((batch, count, 1), seed=seeds) for _ in range(2))
    return centroids + amounts / 2 * ops.cast(draws < rate, "float32") * (others - centroids)


def of_absent_speakers(centroids: Tensor, speakers: Tensor, table: Tensor, seeds: random.SeedGenerator) -> Tensor:
    """For each centroid, the table's row of a random speaker who is not in the example, at the centroid's length.

    The speaker loss draws a speaker's vectors to their row, so it stands for their centroid in some other example.
    """
    count = table.shape[0]
    absent = 1 - ops.max(ops.one_hot(speakers, count), 1, keepdims=True)
    draws = random.uniform((*shape_of(centroids)[:2], count), 1, 2, seed=seeds) * absent
    lengths = ops.sqrt(ops.sum(ops.square(ops.stop_gradient(centroids)), -1, keepdims=True))
    rows = unit_length(ops.take(ops.stop_gradient(table), ops.argmax(draws, -1), axis=0)) * lengths
    return ops.where(ops.max(absent, -1, keepdims=True) > 0, rows, centroids)


def with_dropout(centroids: Tensor, rate: float, seeds: random.SeedGenerator) -> Tensor:
    """Zeroes one centroid in a share `rate` of the examples. The others still say which source is whose."""
    if not rate:
        return centroids
    batch, count, _ = shape_of(centroids)
    chosen = ops.one_hot(random.randint((batch,), 0, count, seed=seeds), count)
    return centroids * (1 - chosen * ops.cast(random.uniform((batch, 1), seed=seeds) < rate, "float32"))[..., None]
