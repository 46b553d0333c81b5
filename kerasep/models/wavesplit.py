"""Wavesplit: separation conditioned on clustered speaker vectors."""

import functools
import math
from collections.abc import Callable
from typing import Any

import keras
from keras import ops

from kerasep.errors import SettingError
from kerasep.layers import streaming
from kerasep.layers.base import register
from kerasep.layers.bases.basis import Basis, SampleBasis
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.clustering.kmeans import KMeans
from kerasep.layers.clustering.permutations import assignments, permutations
from kerasep.layers.maskers.masker import Masker, split_masks
from kerasep.layers.maskers.wavesplit_stacks import SeparationStack
from kerasep.layers.tensors import Tensor, reshape, shape_of, total, unit_length
from kerasep.losses import PIT
from kerasep.losses.speaker import SpeakerLoss
from kerasep.models import centroid_regularisers as regularisers
from kerasep.models.clustering import ClusteringModel, Embedded, weighted_means

_MISFITS = "labels_outside_the_table"


@register
class Wavesplit(ClusteringModel):
    """A speaker stack gives a vector for each source in each frame; their centroids steer a separation stack.

    Training needs `speakers=True` data, and groups the vectors by label. Inference groups them by k-means. Compiled
    without a loss, it trains on the paper's clipped SDR. The defaults are the paper's.

    Args:
        basis: On a `SampleBasis` the head gives waveforms, as in the paper. On any other it gives masks.
        masker: The speaker stack: a `SpeakerStack`, or any masker, read before its head.
        separation_stack: A `SeparationStack`.
        num_speakers: The rows of the speaker table. `kerasep train` takes it from the corpus.
        embedding_size: The size of a speaker vector.
        speaker_loss: `"global"`, `"local"` or `"distance"`.
        speaker_weight: The weight of the speaker loss.
        entropy_weight: The weight of the regulariser that keeps the table's rows apart.
        centroid_noise: The deviation of the noise on centroids in training.
        speaker_dropout: The share of examples in which one centroid is zeroed.
        speaker_mixup: The share of centroids that are mixed with another example's. Where a device or a micro-batch
            holds one example, other speakers' rows of the table stand in for those.
        all_orders: Whether each example trains the separation stack in every order of its labels.
        all_layers: Whether the reconstruction loss is the mean over all blocks, or that of the last.
        unit_table: Whether the table's rows have unit length.
        exclusive: Whether k-means sends a frame's vectors to different clusters.
        clean_centroids: A warm-up, in which training takes each centroid from that talker's reference, as the speaker
            stack hears it alone. A small model needs it, since neither stack can begin to learn before the other.
            A number is the optimiser's steps that it lasts, and with True it never ends.
        **kwargs: `SeparationModel`'s arguments.

    Reference: Zeghidour and Grangier, "Wavesplit: end-to-end speech separation by speaker clustering", 2021.
    """

    needs_speakers = True
    embeds_bins = False
    _met_misfits = False

    def __init__(
        self,
        basis: Basis,
        masker: Masker,
        separation_stack: SeparationStack,
        num_speakers: int = 101,
        embedding_size: int = 512,
        speaker_loss: str = "global",
        speaker_weight: float = 2.0,
        entropy_weight: float = 0.3,
        centroid_noise: float = 0.2,
        speaker_dropout: float = 0.4,
        speaker_mixup: float = 0.5,
        all_orders: bool = True,
        all_layers: bool = True,
        unit_table: bool = False,
        exclusive: bool = False,
        clean_centroids: bool | int = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(embedding_size, basis=basis, masker=masker, **kwargs)
        if num_speakers < self.num_sources:
            raise SettingError(f"Wavesplit needs at least as many speakers as sources, not {num_speakers}.")
        self.separation_stack = separation_stack
        self.num_speakers = num_speakers
        self.speaker_loss = speaker_loss
        self.speaker_weight = speaker_weight
        self.entropy_weight = entropy_weight
        self.centroid_noise = centroid_noise
        self.speaker_dropout = speaker_dropout
        self.speaker_mixup = speaker_mixup
        self.all_orders = all_orders
        self.all_layers = all_layers
        self.unit_table = unit_table
        self.exclusive = exclusive
        self.clean_centroids = clean_centroids
        self._size(masker, self.num_sources, self.num_features)
        self._make_speaker_parts()
        self.head = Projection(
            self.num_sources * self.num_features,
            # A stack's output grows with its depth, and would saturate masks from the first step.
            initializer="glorot_uniform" if isinstance(basis, SampleBasis) else "zeros",
            name="head",
            dtype=self.dtype_policy,
        )
        self.speaker_classifier = SpeakerLoss(num_speakers, embedding_size, speaker_loss, unit_table, name="speakers")
        self.kmeans = KMeans(self.num_sources, exclusive=exclusive, name="kmeans")
        self._seeds = keras.random.SeedGenerator()
        self._build_now()

    def _make_speaker_parts(self) -> None:
        self.vector_head = Projection(
            self.num_sources * self.embedding_size, name="vector_head", dtype=self.dtype_policy
        )

    @property
    def streamable(self) -> bool:
        return False

    @property
    def speaker_table(self) -> Tensor:
        """The training speakers' embeddings, `(num_speakers, embedding_size)`."""
        return self.speaker_classifier.table()

    def default_loss(self) -> PIT:
        return PIT("clipped_sdr", assignment="fixed")

    def fit(self, *args: Any, **kwargs: Any) -> Any:
        return self._unless_labels_misfit(super().fit(*args, **kwargs))

    def train_on_batch(self, *args: Any, **kwargs: Any) -> Any:
        return self._unless_labels_misfit(super().train_on_batch(*args, **kwargs))

    def make_train_function(self, force: bool = False) -> Any:
        if force or self.train_function is None:
            super().make_train_function(force)
            self.train_function: Any = functools.partial(self._checked_step, self.train_function)
        return self.train_function

    def _checked_step(self, step: Callable[..., Any], *args: Any) -> Any:
        """Compiled code cannot raise, and on JAX an error inside `fit` loses the weights. So this only stops it."""
        results = step(*args)
        logs = results if isinstance(results, dict) else results[0]  # JAX gives its state too.
        if int(logs.pop(_MISFITS, 0)):
            self.stop_training = self._met_misfits = True
        return results

    def _unless_labels_misfit(self, result: Any) -> Any:
        if not self._met_misfits:
            return result
        self._met_misfits = False
        raise SettingError(
            f"A speaker label does not fit num_speakers={self.num_speakers}: labels go from 0 to "
            f"{self.num_speakers - 1}. Bind Wavesplit.num_speakers."
        )

    def _training_logs(self, inputs: Any) -> dict[str, Tensor]:
        return {_MISFITS: self._misfits(inputs["speakers"])}

    def _misfits(self, speakers: Tensor) -> Tensor:
        return ops.sum(ops.cast((speakers < 0) | (speakers >= self.num_speakers), "float32"))

    def _run_all_layers(self, mixture: Tensor) -> None:
        super()._run_all_layers(mixture)
        vectors = self.embed(self.normalized(mixture)[0], False).embeddings
        self.speaker_classifier(vectors, ops.zeros_like(vectors[:, 0, :, 0], "int32"))

    def embed(self, mixture: Tensor, training: bool) -> Embedded:
        streaming.refuse(self.kmeans, "Wavesplit's centroids come from the whole recording.")
        coefficients = self.basis(mixture, training=training)
        features = self.features(coefficients)
        hidden = self.masker(features, with_head=False, training=training)
        batch, frames, _ = shape_of(hidden)
        vectors = self.vector_head(hidden, training=training)
        vectors = unit_length(reshape(vectors, [batch, frames, self.num_sources, self.embedding_size]))
        return Embedded(mixture, coefficients, vectors, ops.ones_like(vectors[..., 0]), features)

    def separate_with(self, embedded: Embedded, centroids: Tensor, training: bool) -> Tensor:
        return self._estimates(embedded, centroids, training)[-1]

    def training_pass(self, mixture: Tensor, sources: Tensor, speakers: Tensor | None) -> tuple[Tensor, Tensor]:
        if speakers is None:
            raise SettingError("Wavesplit trains on speaker labels. Make the data set with speakers=True.")
        labels = ops.clip(ops.cast(speakers, "int32"), 0, self.num_speakers - 1)
        mixture, scale = self.normalized(mixture)
        embedded = self.embed(mixture, True)
        losses, centroids = self._speaker_pass(embedded, labels, sources, scale)
        if self.clean_centroids:
            speaker_losses, centroids = self._warmed_up(centroids, sources, labels)
            losses = losses + speaker_losses
        centroids = self._regularised(centroids, labels)

        orders = permutations(self.num_sources)[: None if self.all_orders else 1]
        reconstruction, last_layers = [], []
        for order in orders:
            layers = self._estimates(embedded, ops.take(centroids, order, axis=1), True)
            layers = [self.restored(layer, mixture, scale, True) for layer in layers]
            reconstruction += [self.signal_loss(ops.take(sources, order, axis=1), layer) for layer in layers]
            last_layers.append(layers[-1])
        losses = losses + total(reconstruction) / len(reconstruction)
        # This NaN has no gradient, so a bad label teaches nothing.
        return ops.where(self._misfits(speakers) > 0, math.nan, losses), last_layers[0]

    def _speaker_pass(
        self, embedded: Embedded, speakers: Tensor, sources: Tensor, scale: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Gives each frame's vectors to the labels in the order that costs least. Returns the losses and centroids."""
        costs = self.speaker_classifier(embedded.embeddings, speakers)
        return self._by_label(embedded.embeddings, costs, ops.stop_gradient(assignments(-costs)))

    def _by_label(self, vectors: Tensor, costs: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        losses = self.speaker_weight * ops.sum(costs * shares, (1, 2, 3)) / (ops.sum(shares, (1, 2, 3)) + 1e-6)
        if self.entropy_weight:
            losses = losses + self.entropy_weight * self.speaker_classifier.crowding()
        return losses, weighted_means(vectors, shares)

    def _regularised(self, centroids: Tensor, speakers: Tensor) -> Tensor:
        stand_ins = None
        if self.speaker_mixup and centroids.shape[0] in (1, None):
            stand_ins = regularisers.of_absent_speakers(centroids, speakers, self.speaker_table, self._seeds)
        centroids = regularisers.with_mixup(centroids, self.speaker_mixup, self._seeds, stand_ins)
        centroids = regularisers.with_noise(centroids, self.centroid_noise, self._seeds)
        return regularisers.with_dropout(centroids, self.speaker_dropout, self._seeds)

    def _warmed_up(self, centroids: Tensor, sources: Tensor, speakers: Tensor) -> tuple[Tensor, Tensor]:
        """While the warm-up lasts, the speaker loss of the references' own centroids, and those."""

        def heard_alone() -> Tensor:
            alone = [self.embed(self.normalized(source)[0], True).embeddings for source in ops.unstack(sources, axis=1)]
            return unit_length(ops.stack([ops.mean(vectors, (1, 2)) for vectors in alone], 1))

        if self.clean_centroids is True or getattr(self, "optimizer", None) is None:
            warming, centroids = True, heard_alone()
        else:
            warming = ops.less(self.base_optimizer.iterations, self.clean_centroids)
            centroids = ops.cond(warming, heard_alone, functools.partial(ops.multiply, centroids, 1.0))
        costs = self.speaker_classifier(centroids[:, None], speakers)[:, 0]
        losses = self.speaker_weight * ops.sum(costs * ops.eye(self.num_sources), (1, 2)) / self.num_sources
        return losses * ops.cast(warming, "float32"), centroids

    def _estimates(self, embedded: Embedded, centroids: Tensor, training: bool) -> list[Tensor]:
        """The waveforms of each block that counts."""
        return [self._decoded(embedded, head, training) for head in self._heads(embedded, centroids, training)]

    def _heads(self, embedded: Embedded, centroids: Tensor, training: bool) -> list[Tensor]:
        condition = reshape(centroids, [shape_of(centroids)[0], self.num_sources * self.embedding_size])
        layers = self.separation_stack(embedded.features, condition, training=training)
        heads = [
            self.head(layer, training=training) for layer in (layers if training and self.all_layers else layers[-1:])
        ]
        return [split_masks(ops.cast(head, "float32"), self.num_sources) for head in heads]

    def _decoded(self, embedded: Embedded, head: Tensor, training: bool) -> Tensor:
        if not isinstance(self.basis, SampleBasis):
            head = self.basis.apply_masks(embedded.coefficients, ops.sigmoid(head))
        return self.basis.decode_sources(head, shape_of(embedded.mixture)[1], training)

    def _maskers(self) -> list[Any]:
        return [self.separation_stack]
