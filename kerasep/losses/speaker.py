"""Wavesplit's speaker losses, which pull each frame's vectors toward a table of the training speakers."""

from typing import Any

import keras
from keras import ops

from kerasep.errors import check_choice
from kerasep.layers.base import Float32Layer
from kerasep.layers.forms import replaceable
from kerasep.layers.tensors import Tensor, product, reshape, shape_of, unit_length

_MARGIN = 1.0
_FAR = 1e30
_SMALLEST_DISTANCE = 1e-12


class SpeakerLoss(Float32Layer):
    """Holds the speaker table, and scores every vector of a frame against every speaker of the example.

    Args:
        num_speakers: The rows of the table.
        size: The size of a vector.
        kind: `"global"`, `"local"` or `"distance"`: equations 4, 3 and 2 of the paper.
        unit_table: Whether the table's rows are scaled to unit length, as the vectors are.
        initial_sharpness: The first value of the learned scale on distances. The paper's learned offset cancels out of
            both classifiers' losses, so there is none.

    Call arguments:
        vectors: `(batch, frames, sources, size)`.
        speakers: `(batch, sources)`.

    Returns `(batch, frames, vector, speaker)`.
    """

    def __init__(
        self,
        num_speakers: int,
        size: int,
        kind: str = "global",
        unit_table: bool = False,
        initial_sharpness: float = 5.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_choice("speaker_loss", kind, ("global", "local", "distance"))
        self.num_speakers = num_speakers
        self.size = size
        self.kind = kind
        self.unit_table = unit_table
        self.initial_sharpness = initial_sharpness
        # The shorter a row that is scaled to unit length, the fewer of its rare examples it takes to turn it.
        length = 0.2 if unit_table else 1.0
        # The name keeps Muon, which is for matrices that multiply, off it.
        self.embeddings = self.add_weight(
            name="embeddings",
            shape=(num_speakers, size),
            initializer=keras.initializers.RandomNormal(stddev=length * size**-0.5),
        )
        self.log_sharpness = self.add_weight(name="log_sharpness", shape=(), initializer="zeros")
        self.built = True

    def table(self) -> Tensor:
        table = ops.convert_to_tensor(self.embeddings)
        return unit_length(table) if self.unit_table else table

    def call(self, vectors: Tensor, speakers: Tensor) -> Tensor:
        table = self.table()
        distances = _squared_distances(vectors, ops.take(table, speakers, axis=0)[:, None])
        if self.kind == "distance":
            crowding = ops.relu(_MARGIN - _squared_distances(vectors, vectors)) * (1 - ops.eye(vectors.shape[2]))
            return distances + ops.sum(crowding, -1, keepdims=True)
        sharpness = self.initial_sharpness * ops.exp(self.log_sharpness)
        if self.kind == "local":
            return sharpness * distances + ops.logsumexp(-sharpness * distances, -1, keepdims=True)
        batch, frames, count, size = shape_of(vectors)
        offsets = -sharpness * ops.sum(ops.square(table), -1)
        partition = log_partition(reshape(vectors, [batch, frames * count, size]), 2 * sharpness * table, offsets)
        lengths = ops.sum(ops.square(vectors), -1, keepdims=True)
        return sharpness * (distances - lengths) + reshape(partition, [batch, frames, count, 1])

    def crowding(self) -> Tensor:
        """The entropy regulariser: the mean negative log distance from each embedding to its nearest neighbour."""
        table = self.table()
        distances = _squared_distances(table, table)
        nearest = ops.argmin(distances + _FAR * ops.eye(self.num_speakers), -1)
        gaps = ops.sum(ops.square(table - ops.take(table, nearest, axis=0)), -1)
        return -ops.mean(ops.log(gaps + _SMALLEST_DISTANCE)) / 2


def _squared_distances(a: Tensor, b: Tensor) -> Tensor:
    lengths = ops.sum(ops.square(a), -1)[..., None] + ops.sum(ops.square(b), -1)[..., None, :]
    return lengths - 2 * product(a, b, transpose_b=True)


@replaceable
def log_partition(points: Tensor, table: Tensor, offsets: Tensor) -> Tensor:
    """`logsumexp(points @ table.T + offsets)`, an example at a time in both passes, to hold one such matrix."""

    @keras.remat
    def of_example(example: Tensor, table: Tensor, offsets: Tensor) -> Tensor:
        return ops.logsumexp(product(example, table, transpose_b=True) + offsets, -1)

    return ops.map(lambda example: of_example(example, table, offsets), points)
