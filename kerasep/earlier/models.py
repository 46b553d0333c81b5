"""What the models of earlier releases need in order to open, and their runs in order to go on."""

import dataclasses
from typing import Any

from keras import ops

from kerasep.layers.base import register
from kerasep.layers.blocks.norms import pooled
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.clustering.permutations import assignments
from kerasep.layers.maskers.masker import Masker
from kerasep.layers.tensors import Tensor, product, reshape, shape_of, total, unit_length
from kerasep.losses import SISDR
from kerasep.models.basis_model import BasisModel
from kerasep.models.clustering import Embedded
from kerasep.models.wavesplit import Wavesplit

_ROUTING_SHARPNESS = 8.0


def upgraded(cls: type, config: dict[str, Any]) -> tuple[type, dict[str, Any]]:
    """The class and the arguments that build a stored model today."""
    if issubclass(cls, BasisModel):
        config = {"level_seconds": None, **config}
    if cls is Wavesplit and config.get("listener"):
        return WavesplitWithListener, config
    if issubclass(cls, Wavesplit) and not config.get("listener"):
        return cls, {name: value for name, value in config.items() if name not in ("listener", "pooling_frames")}
    return cls, config


@dataclasses.dataclass(frozen=True)
class _Guided(Embedded):
    guides: Tensor = None  # The first masks' logits.


@register
class WavesplitWithListener(Wavesplit):
    """`masker` gives a first mask for each source, trained under PIT, and `listener` makes speaker vectors of what each
    lets through, pooled over `pooling_frames`. Each frame's masks are routed to the centroids that their vectors are
    nearest to, and the separation stack, reading the masker's last layer, corrects them.
    """

    def __init__(self, listener: Masker, pooling_frames: int = 48, **kwargs: Any) -> None:
        # Keras stores a layer's weights by its place among the model's layers, so the listener joins them later.
        object.__setattr__(self, "_waiting", (listener, pooling_frames))
        super().__init__(**kwargs)

    def _make_speaker_parts(self) -> None:
        self.listener, self.pooling_frames = self.__dict__.pop("_waiting")
        self.vector_head = Projection(self.embedding_size, name="vector_head", dtype=self.dtype_policy)

    def embed(self, mixture: Tensor, training: bool) -> Embedded:
        coefficients = self.basis(mixture, training=training)
        hidden = self.masker(self.features(coefficients), with_head=False, training=training)
        guides = ops.cast(self.masker.logits(hidden, training), "float32")
        batch, count, frames, _ = shape_of(guides)
        masked = ops.stop_gradient(self.basis.apply_masks(coefficients, ops.sigmoid(guides)))
        masked = reshape(masked, [batch * count, frames, coefficients.shape[-1]])
        heard = self.listener(self.basis.features(masked), with_head=False, training=training)
        levels = ops.mean(self.basis.magnitudes(masked), -1, keepdims=True)
        vectors = ops.cast(self.vector_head(heard, training=training), "float32") * levels
        vectors, levels = (pooled(each, self.pooling_frames) for each in (vectors, levels))
        vectors = reshape(unit_length(vectors), [batch, count, frames, self.embedding_size])
        levels = ops.transpose(reshape(levels, [batch, count, frames]), (0, 2, 1))
        return _Guided(mixture, coefficients, ops.transpose(vectors, (0, 2, 1, 3)), levels, hidden, guides)

    def _speaker_pass(self, embedded: Any, speakers: Tensor, sources: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """A vector must describe whoever its mask lets through, so the masks' best order pairs it with a label."""
        guides = self.restored(self._decoded(embedded, embedded.guides, True), embedded.mixture, scale, True)
        order = assignments(-ops.transpose(SISDR().pairwise(sources, guides), (0, 2, 1))[:, None])
        stride = max(self.pooling_frames // 8, 1)
        vectors, weights = embedded.embeddings[:, ::stride], embedded.weights[:, ::stride, :, None]
        costs = self.speaker_classifier(vectors, speakers)
        losses, centroids = self._by_label(vectors, costs, ops.stop_gradient(order) * weights)
        return losses + self.validation_loss(sources, guides), centroids

    def _heads(self, embedded: Any, centroids: Tensor, training: bool) -> list[Tensor]:
        batch, frames, count, size = shape_of(embedded.embeddings)
        nearness = product(reshape(embedded.embeddings, [batch, frames * count, size]), centroids, transpose_b=True)
        # A silent talker's vector describes what leaks from the others, so it must not have a say.
        say = embedded.weights / (ops.mean(embedded.weights, -1, keepdims=True) + 1e-9)
        nearness = reshape(nearness, [batch, frames, count, count]) * ops.expand_dims(say, -1)
        routes = ops.transpose(assignments(_ROUTING_SHARPNESS * nearness, soft=True), (0, 3, 1, 2))
        pairs = zip(ops.split(routes, count, -1), ops.split(embedded.guides, count, 1), strict=True)
        routed = total(route * guide for route, guide in pairs)
        return [head + routed for head in super()._heads(embedded, centroids, training)]

    def _maskers(self) -> list[Any]:
        return [self.masker, self.separation_stack]
