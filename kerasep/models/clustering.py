"""What Wavesplit and the attractor networks share: embed, cluster, and separate by the centroids."""

import dataclasses
from typing import Any

from keras import ops

from kerasep.errors import SettingError
from kerasep.layers.bases.complex_stft_basis import ComplexSTFTBasis
from kerasep.layers.clustering.kmeans import KMeans
from kerasep.layers.tensors import Tensor
from kerasep.losses import PIT
from kerasep.losses.metrics import in_best_order
from kerasep.models.base import Signature
from kerasep.models.basis_model import BasisModel


@dataclasses.dataclass(frozen=True)
class Embedded:
    """A mixture as far as it can be processed without centroids.

    Attributes:
        mixture: `(batch, samples, channels)`, normalised.
        coefficients: The mixture on the basis.
        embeddings: `(batch, frames, points, size)`, of unit length.
        weights: How much each point counts in the clustering, `(batch, frames, points)`.
        features: What a second network reads, if there is one.
    """

    mixture: Tensor
    coefficients: Tensor
    embeddings: Tensor
    weights: Tensor
    features: Tensor | None = None


class ClusteringModel(BasisModel):
    """At inference, centroids come from k-means. In training a subclass takes them from the labels or references."""

    kmeans: KMeans
    embeds_bins: bool  # Whether `embed` gives a vector for each bin of the basis, or one for each source and frame.

    def __init__(self, embedding_size: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if self.metadata.ordered:
            raise SettingError(f"{type(self).__name__}'s outputs come in no fixed order, so they take no source_names.")
        if isinstance(self.basis, ComplexSTFTBasis):
            raise SettingError(f"{type(self).__name__} gives real masks, so it takes STFTBasis, not ComplexSTFTBasis.")
        self.embedding_size = embedding_size

    def embed(self, mixture: Tensor, training: bool) -> Embedded:
        raise NotImplementedError

    def separate_with(self, embedded: Embedded, centroids: Tensor, training: bool) -> Tensor:
        """Gives `(batch, sources, samples, channels)` in the order of the centroids."""
        raise NotImplementedError

    def separate(self, mixture: Tensor, training: bool) -> Tensor:
        embedded = self.embed(mixture, training)
        return self.separate_with(embedded, self.kmeans(embedded.embeddings, embedded.weights), training)

    def validation_loss(self, sources: Tensor, estimates: Tensor) -> Tensor:
        if self._signal_loss is None or isinstance(self._signal_loss, PIT):
            return PIT(getattr(self._signal_loss, "signal_loss", "si_sdr")).call(sources, estimates)
        return self.signal_loss(in_best_order(sources, estimates), estimates)

    def signatures(self) -> dict[str, Signature]:
        def embed(mixture: Tensor) -> dict[str, Tensor]:
            embedded = self.embed(self.normalized(mixture)[0], False)
            centroids = self.kmeans(embedded.embeddings, embedded.weights)
            return {"embeddings": embedded.embeddings, "weights": embedded.weights, "centroids": centroids}

        def separate_with(mixture: Tensor, centroids: Tensor) -> dict[str, Tensor]:
            mixture, scale = self.normalized(mixture)
            sources = self.separate_with(self.embed(mixture, False), ops.convert_to_tensor(centroids), False)
            return {"sources": self.restored(sources, mixture, scale, False)}

        mixture = {"mixture": self.signal_shape()}
        return {
            **super().signatures(),
            "embed": Signature(embed, mixture),
            "separate_with": Signature(
                separate_with, {**mixture, "centroids": (self.num_sources, self.embedding_size)}
            ),
        }


def weighted_means(embeddings: Tensor, shares: Tensor) -> Tensor:
    """From `(batch, frames, points, size)` and each point's share in each source, gives `(batch, sources, size)`."""
    sums = ops.einsum("btpd,btps->bsd", embeddings, shares)
    return sums / (ops.sum(shares, (1, 2))[..., None] + 1e-6)
