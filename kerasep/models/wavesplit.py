"""Wavesplit: separation conditioned on clustered speaker vectors."""

import itertools
from typing import Any

import tensorflow as tf

from kerasep.errors import SettingError
from kerasep.layers import streaming
from kerasep.layers.base import Tensor, register, reshape, shape_of
from kerasep.layers.bases.basis import Basis, SampleBasis
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.clustering.kmeans import KMeans
from kerasep.layers.clustering.permutations import assignments
from kerasep.layers.maskers.masker import Masker, split_masks
from kerasep.layers.maskers.wavesplit_stacks import SeparationStack
from kerasep.losses import PIT, SISDR
from kerasep.losses.speaker import SpeakerLoss
from kerasep.models import centroid_regularisers as regularisers
from kerasep.models.clustering import ClusteringModel, Embedded, unit_length, weighted_means
from kerasep.models.label_check import LabelCheck

_ROUTING_SHARPNESS = 8.0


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
        listener: Our variant, which is much quicker to train. With one, `masker` gives a first mask for each source,
            trained under PIT, and this stack makes the speaker vectors of what each mask lets through. Each frame's
            masks are routed to the centroids that their vectors are nearest to, and the separation stack, reading
            the masker's last layer, corrects them.
        pooling_frames: A listener's vector is a mean over about this many frames, weighted by the source's level.
        clean_centroids: A warm-up, in which training takes each centroid from that talker's reference, as the speaker
            stack hears it alone. A small model needs it, since neither stack can begin to learn before the other.
        **kwargs: `SeparationModel`'s arguments.

    Reference: Zeghidour and Grangier, "Wavesplit: end-to-end speech separation by speaker clustering", 2021.
    """

    needs_speakers = True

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
        listener: Masker | None = None,
        pooling_frames: int = 48,
        clean_centroids: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(embedding_size, basis=basis, masker=masker, **kwargs)
        if num_speakers < self.num_sources:
            raise SettingError(f"Wavesplit needs at least as many speakers as sources, not {num_speakers}.")
        if listener and isinstance(basis, SampleBasis):
            raise SettingError(
                "A Wavesplit with a listener works on masks, so it needs an STFTBasis or a LearnedBasis."
            )
        if listener and clean_centroids:
            raise SettingError("A Wavesplit with a listener needs no warm-up. Set clean_centroids to False.")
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
        self.listener = listener
        self.pooling_frames = pooling_frames
        self.clean_centroids = clean_centroids
        self._size(masker, self.num_sources, self.num_features)
        vectors_at_once = 1 if listener else self.num_sources
        self.vector_head = Projection(vectors_at_once * embedding_size, name="vector_head", dtype=self.dtype_policy)
        self.head = Projection(
            self.num_sources * self.num_features,
            # A stack's output grows with its depth, and would saturate masks from the first step.
            initializer="glorot_uniform" if isinstance(basis, SampleBasis) else "zeros",
            name="head",
            dtype=self.dtype_policy,
        )
        self.speaker_classifier = SpeakerLoss(num_speakers, embedding_size, speaker_loss, unit_table, name="speakers")
        self.kmeans = KMeans(self.num_sources, exclusive=exclusive, name="kmeans")
        self._label_check = LabelCheck(num_speakers)
        self._build_now()

    @property
    def streamable(self) -> bool:
        return False

    @property
    def speaker_table(self) -> Tensor:
        """The training speakers' embeddings, `(num_speakers, embedding_size)`."""
        return self.speaker_classifier.table()

    def default_loss(self) -> PIT:
        return PIT("clipped_sdr", assignment="fixed")

    def make_train_function(self, force: bool = False) -> Any:
        if force or self.train_function is None:
            super().make_train_function(force)
            if self.jit_compile:
                self.train_function: Any = self._label_check.raising_after(self.train_function)
        return self.train_function

    def _run_all_layers(self, mixture: Tensor) -> None:
        super()._run_all_layers(mixture)
        vectors = self.embed(self.normalized(mixture)[0], False).embeddings
        self.speaker_classifier(vectors, tf.zeros_like(vectors[:, 0, :, 0], tf.int32))

    def embed(self, mixture: Tensor, training: bool) -> Embedded:
        streaming.refuse(self.kmeans, "Wavesplit's centroids come from the whole recording.")
        coefficients = self.basis(mixture, training=training)
        features = self.features(coefficients)
        hidden = self.masker(features, with_head=False, training=training)
        if self.listener:
            guides = tf.cast(self.masker.logits(hidden, training), tf.float32)
            vectors, levels = self._listened(self.listener, coefficients, guides, training)
            return Embedded(mixture, coefficients, vectors, levels, hidden, guides)
        batch, frames, _ = shape_of(hidden)
        vectors = self.vector_head(hidden, training=training)
        vectors = unit_length(reshape(vectors, [batch, frames, self.num_sources, self.embedding_size]))
        return Embedded(mixture, coefficients, vectors, tf.ones_like(vectors[..., 0]), features)

    def _listened(
        self, listener: Masker, coefficients: Tensor, guides: Tensor, training: bool
    ) -> tuple[Tensor, Tensor]:
        """The vectors and the levels of the masked mixtures, each read by itself so that its place cannot tell."""
        batch, count, frames, _ = shape_of(guides)
        masked = tf.stop_gradient(self.basis.apply_masks(coefficients, tf.sigmoid(guides)))
        masked = reshape(masked, [batch * count, frames, coefficients.shape[-1]])
        hidden = listener(self.basis.features(masked), with_head=False, training=training)
        levels = tf.reduce_mean(self.basis.magnitudes(masked), -1, keepdims=True)
        vectors = tf.cast(self.vector_head(hidden, training=training), tf.float32) * levels
        vectors, levels = (tf.nn.avg_pool1d(each, self.pooling_frames, 1, "SAME") for each in (vectors, levels))
        vectors = tf.transpose(reshape(unit_length(vectors), [batch, count, frames, self.embedding_size]), (0, 2, 1, 3))
        return vectors, tf.transpose(reshape(levels, [batch, count, frames]), (0, 2, 1))

    def separate_with(self, embedded: Embedded, centroids: Tensor, training: bool) -> Tensor:
        return self._estimates(embedded, centroids, training)[-1]

    def training_pass(self, mixture: Tensor, sources: Tensor, speakers: Tensor | None) -> tuple[Tensor, Tensor]:
        if speakers is None:
            raise SettingError("Wavesplit trains on speaker labels. Make the data set with speakers=True.")
        mixture, scale = self.normalized(mixture)
        embedded = self.embed(mixture, True)
        losses, mismatches = 0.0, None
        if self.listener:
            guides = self.restored(self._decoded(embedded, embedded.guides, True), mixture, scale, True)
            losses = self.validation_loss(sources, guides)
            mismatches = tf.transpose(SISDR().pairwise(sources, guides), (0, 2, 1))
        speaker_losses, centroids = self._speaker_losses_and_centroids(embedded, speakers, mismatches)
        losses += speaker_losses
        if self.clean_centroids:
            speaker_losses, centroids = self._heard_alone(sources, speakers)
            losses += speaker_losses
        stand_ins = None
        if self.speaker_mixup and centroids.shape[0] in (1, None):
            stand_ins = regularisers.of_absent_speakers(centroids, speakers, self.speaker_table)
        centroids = regularisers.with_mixup(centroids, self.speaker_mixup, stand_ins)
        centroids = regularisers.with_dropout(
            regularisers.with_noise(centroids, self.centroid_noise), self.speaker_dropout
        )

        orders = list(itertools.permutations(range(self.num_sources))) if self.all_orders else [range(self.num_sources)]
        reconstruction, last_layers = [], []
        for order in map(list, orders):
            layers = self._estimates(embedded, tf.gather(centroids, order, axis=1), True)
            layers = [self.restored(layer, mixture, scale, True) for layer in layers]
            reconstruction += [self.signal_loss(tf.gather(sources, order, axis=1), layer) for layer in layers]
            last_layers.append(layers[-1])
        losses += tf.add_n(reconstruction) / len(reconstruction)
        return losses, last_layers[0]

    def _speaker_losses_and_centroids(
        self, embedded: Embedded, speakers: Tensor, mismatches: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Gives each frame's vectors to the labels in the order that costs least.

        A listener's vector must describe whoever its mask lets through, so there the order is the one in which
        the masks fit the references best, by `(batch, vectors, labels)` mismatches.
        """
        # Pooled vectors change slowly, so a few of them tell as much as all.
        stride = max(self.pooling_frames // 8, 1) if self.listener else 1
        vectors, weights = embedded.embeddings[:, ::stride], embedded.weights[:, ::stride, :, None]
        costs = self.speaker_classifier(vectors, self._label_check.checked(speakers))
        shares = tf.stop_gradient(assignments(-costs if mismatches is None else -mismatches[:, None])) * weights
        losses = (
            self.speaker_weight * tf.reduce_sum(costs * shares, (1, 2, 3)) / (tf.reduce_sum(shares, (1, 2, 3)) + 1e-6)
        )
        if self.entropy_weight:
            losses += self.entropy_weight * self.speaker_classifier.crowding()
        return losses + self._label_check.penalty(speakers), weighted_means(vectors, shares)

    def _heard_alone(self, sources: Tensor, speakers: Tensor) -> tuple[Tensor, Tensor]:
        """Each reference's centroid, and the speaker loss of those."""
        alone = [self.embed(self.normalized(source)[0], True).embeddings for source in tf.unstack(sources, axis=1)]
        centroids = unit_length(tf.stack([tf.reduce_mean(vectors, (1, 2)) for vectors in alone], 1))
        costs = self.speaker_classifier(centroids[:, None], self._label_check.checked(speakers))[:, 0]
        return self.speaker_weight * tf.linalg.trace(costs) / self.num_sources, centroids

    def _estimates(self, embedded: Embedded, centroids: Tensor, training: bool) -> list[Tensor]:
        """The waveforms of each block that counts."""
        condition = reshape(centroids, [shape_of(centroids)[0], self.num_sources * self.embedding_size])
        layers = self.separation_stack(embedded.features, condition, training=training)
        routed = self._routed(embedded, centroids) if self.listener else 0.0
        heads = [
            self.head(layer, training=training) for layer in (layers if training and self.all_layers else layers[-1:])
        ]
        return [
            self._decoded(embedded, split_masks(tf.cast(head, tf.float32), self.num_sources) + routed, training)
            for head in heads
        ]

    def _routed(self, embedded: Embedded, centroids: Tensor) -> Tensor:
        batch, frames, count, size = shape_of(embedded.embeddings)
        nearness = tf.matmul(reshape(embedded.embeddings, [batch, frames * count, size]), centroids, transpose_b=True)
        # A silent talker's vector describes what leaks from the others, so it must not have a say.
        say = embedded.weights / (tf.reduce_mean(embedded.weights, -1, keepdims=True) + 1e-9)
        nearness = reshape(nearness, [batch, frames, count, count]) * tf.expand_dims(say, -1)
        routes = assignments(_ROUTING_SHARPNESS * nearness, soft=True)
        routes = tf.split(tf.transpose(routes, (0, 3, 1, 2)), count, -1)
        return tf.add_n(
            [route * guide for route, guide in zip(routes, tf.split(embedded.guides, count, 1), strict=True)]
        )

    def _decoded(self, embedded: Embedded, head: Tensor, training: bool) -> Tensor:
        if not isinstance(self.basis, SampleBasis):
            head = self.basis.apply_masks(embedded.coefficients, tf.sigmoid(head))
        return self.basis.decode_sources(head, shape_of(embedded.mixture)[1], training)

    def _maskers(self) -> list[Any]:
        return [self.masker, self.separation_stack] if self.listener else [self.separation_stack]
