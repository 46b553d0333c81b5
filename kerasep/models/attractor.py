"""The deep attractor network, on any embedding network."""

import math
from typing import Any

from keras import ops

from kerasep.errors import check_choice
from kerasep.layers import streaming
from kerasep.layers.base import register
from kerasep.layers.bases.basis import Basis
from kerasep.layers.clustering.kmeans import KMeans
from kerasep.layers.clustering.permutations import one_hot_of_largest
from kerasep.layers.maskers.masker import Masker
from kerasep.layers.tensors import Tensor, product, reshape, shape_of, unit_length
from kerasep.models.clustering import ClusteringModel, Embedded, weighted_means
from kerasep.models.weights import copy_weights, rebuilt

_LOG_FLOOR = 1e-6
_MEMORY_SECONDS = 10


@register
class AttractorNetwork(ClusteringModel):
    """Embeds every bin on the unit sphere, and gives it to the source whose attractor it is nearest to.

    Compiled without a loss, it trains on the paper's squared error of magnitude spectrograms.

    Args:
        basis: Any `Basis`.
        masker: The embedding network: any `Masker`, whose masks are read as the embeddings' components.
        embedding_size: The size of an embedding.
        threshold: A bin counts toward the attractors when its log magnitude lies this far up the input's range.
        inference_masks: `"hard"` or `"soft"`. Training always uses soft ones.
        sharpness: Scales the inner products before the softmax. At the paper's 1, no soft mask can pass 0.88.
        inference_sharpness: The same for soft masks at inference, if it differs. k-means puts attractors further apart
            than the ideal mask does, most of all where the network is unsure, and a lower value makes up for that.
        **kwargs: `SeparationModel`'s arguments.

    Reference: Mobin, Cheung and Olshausen, "Convolutional vs. recurrent neural networks for audio source
    separation", 2018.
    """

    embeds_bins = True

    def __init__(
        self,
        basis: Basis,
        masker: Masker,
        embedding_size: int = 20,
        threshold: float = 0.6,
        inference_masks: str = "hard",
        sharpness: float = 1.0,
        inference_sharpness: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(embedding_size, basis=basis, masker=masker, **kwargs)
        check_choice("inference_masks", inference_masks, ("hard", "soft"))
        self.threshold = threshold
        self.inference_masks = inference_masks
        self.sharpness = sharpness
        self.inference_sharpness = inference_sharpness
        self._size(masker, embedding_size, self.num_features)
        memory_frames = _MEMORY_SECONDS * self.sample_rate / basis.hop_length
        self.kmeans = KMeans(self.num_sources, memory_frames=memory_frames, name="kmeans")
        self._build_now()

    def with_num_sources(self, num_sources: int) -> "AttractorNetwork":
        model = rebuilt(self, num_sources=num_sources, source_names=None)
        copy_weights(self, model)
        return model

    def embed(self, mixture: Tensor, training: bool) -> Embedded:
        coefficients = self.basis(mixture, training=training)
        levelled = self.levelled(coefficients)
        hidden = self.masker(self.basis.features(levelled), with_head=False, training=training)
        embeddings = unit_length(ops.transpose(self.masker.logits(hidden, training), (0, 2, 3, 1)))
        return Embedded(mixture, streaming.catch_up(coefficients, 0), embeddings, self._loud_enough(levelled))

    def separate_with(self, embedded: Embedded, centroids: Tensor, training: bool) -> Tensor:
        return self._decoded(embedded, self._masks(embedded, centroids, training), training)

    def training_pass(self, mixture: Tensor, sources: Tensor, speakers: Tensor | None) -> tuple[Tensor, Tensor]:
        mixture, scale = self.normalized(mixture)
        embedded = self.embed(mixture, True)
        references = self.with_channels(sources) if scale is None else self.with_channels(sources) / scale[:, None]
        targets = ops.stack(
            [self.basis.magnitudes(self.basis(one, training=True)) for one in ops.unstack(references, axis=1)], 1
        )
        ideal_masks = one_hot_of_largest(ops.transpose(targets, (0, 2, 3, 1)))
        attractors = weighted_means(embedded.embeddings, ideal_masks * embedded.weights[..., None])
        masks = self._masks(embedded, attractors, True)
        estimates = self.restored(self._decoded(embedded, masks, True), mixture, scale, True)
        if self._signal_loss is not None:
            return self.signal_loss(sources, estimates), estimates
        errors = masks * self.basis.magnitudes(embedded.coefficients)[:, None] - targets
        return ops.sum(ops.square(errors), (1, 2, 3)), estimates

    def _loud_enough(self, coefficients: Tensor) -> Tensor:
        levels = ops.log(self.basis.magnitudes(coefficients) + _LOG_FLOOR)
        # Both are kept as heights above the floor, so that a stream's zero state is a valid start.
        heights = levels - math.log(_LOG_FLOOR)
        highest = streaming.running_max(ops.max(heights, (1, 2), keepdims=True))
        lowest = 1 / streaming.running_max(1 / (1 + ops.min(heights, (1, 2), keepdims=True))) - 1
        return ops.cast(streaming.catch_up(heights, 0) > lowest + self.threshold * (highest - lowest), "float32")

    def _masks(self, embedded: Embedded, attractors: Tensor, training: bool) -> Tensor:
        batch, frames, bins, size = shape_of(embedded.embeddings)
        products = product(reshape(embedded.embeddings, [batch, frames * bins, size]), attractors, transpose_b=True)
        hard = self.inference_masks == "hard" and not training
        sharpness = self.sharpness if training else self.inference_sharpness or self.sharpness
        masks = one_hot_of_largest(products) if hard else ops.softmax(sharpness * products)
        return reshape(ops.transpose(masks, (0, 2, 1)), [batch, attractors.shape[1], frames, bins])

    def _decoded(self, embedded: Embedded, masks: Tensor, training: bool) -> Tensor:
        masked = self.basis.apply_masks(embedded.coefficients, masks)
        return self.basis.decode_sources(masked, shape_of(embedded.mixture)[1], training)
