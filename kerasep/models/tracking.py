"""A masking model that knows its talkers by their voices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from keras import ops

from kerasep.errors import SettingError
from kerasep.layers import streaming
from kerasep.layers.base import register
from kerasep.layers.bases.basis import Basis
from kerasep.layers.bases.stft_basis import STFTBasis
from kerasep.layers.blocks.norms import pooled
from kerasep.layers.maskers.masker import Masker
from kerasep.layers.signals import level
from kerasep.layers.speakers.encoder import SpeakerEncoder
from kerasep.layers.speakers.routing import TalkerRouter
from kerasep.layers.tensors import Tensor, constant, product, reshape, shape_of, total
from kerasep.losses.grouping import grouped
from kerasep.losses.voices import VoiceLoss, presence_of
from kerasep.metadata import numbered_names
from kerasep.models.base import SeparationModel, Signature
from kerasep.models.masking import MaskingModel

_SYLLABLE_FRAMES = 9
_LEAK = 0.1  # A stream with less of the power than this counts for less, since it may be another's residue.


@register
class TrackingModel(MaskingModel):
    """Separates what is said at once into streams, and gives each frame of each to the track of its talker.

    Its signature `track` takes the voices that it has met and returns them as it knows them now. So it can follow
    more talkers than it has streams, through any number of pieces.

    Args:
        basis: An STFT with half overlap.
        masker: Any `Masker`. It trains as in a `MaskingModel`. An example may have more sources than there are
            streams, and those that overlap least then share one.
        encoder: A `SpeakerEncoder`, which hears each stream.
        router: A `TalkerRouter`.
        most_talkers: The voices that `track` can hold.
        num_speakers: The rows of the table that the encoder learns by, from `speakers=True` data. With 0 it stays as
            it is. `kerasep train` replaces any other number with its corpus's.
        **kwargs: `MaskingModel`'s arguments.

    Reference: Zeghidour and Grangier, "Wavesplit", 2021, for speaker vectors in each frame and their clustering.
    """

    _adds_parts = True

    def __init__(
        self,
        basis: Basis,
        masker: Masker,
        encoder: SpeakerEncoder,
        router: TalkerRouter | None = None,
        most_talkers: int = 8,
        num_speakers: int = 0,
        **kwargs: Any,
    ) -> None:
        if not isinstance(basis, STFTBasis) or basis.overlap != basis.hop_length:
            raise SettingError("TrackingModel.basis must be an STFT whose hop is half its window.")
        if not isinstance(encoder, SpeakerEncoder):
            raise SettingError(f"TrackingModel.encoder must be a SpeakerEncoder, not {encoder!r}.")
        super().__init__(basis, masker, **kwargs)
        if self.metadata.ordered or self.channels > 1 or most_talkers < self.num_sources:
            raise SettingError("TrackingModel takes one channel, no source_names, and up to most_talkers sources.")
        self.encoder = encoder
        self.router = router or TalkerRouter(name="router")
        self.most_talkers = most_talkers
        self.num_speakers = num_speakers
        self.needs_speakers = num_speakers > 0
        self.encoder.sample_rate, self.router.frame_seconds = self.sample_rate, basis.hop_length / self.sample_rate
        self.voice_loss = VoiceLoss(num_speakers, encoder.size, name="voice_loss") if num_speakers else None
        self._build_now()

    @property
    def streamable(self) -> bool:
        return False

    def context(self) -> None:
        return None

    def separate(self, mixture: Tensor, training: bool) -> Tensor:
        if training:
            return super().separate(mixture, training)
        nothing = ops.zeros_like(mixture[:, :1])
        voices = nothing + constant(np.zeros((self.num_sources, self.encoder.size + 1)))
        return self._routed(mixture, voices, nothing[:, 0] + self.num_sources)[0]

    def track(self, mixture: Tensor, voices: Tensor, count: Tensor) -> dict[str, Tensor]:
        """Gives `sources`, with a row for each of `voices`, and `next_voices`. See `TalkerRouter` for the arguments."""
        mixture, scale = self.normalized(mixture)
        tracks, voices = self._routed(mixture, constant(voices), constant(count))
        return {"sources": self.restored(tracks, mixture, scale, False), "next_voices": voices}

    def for_sources(self, source_names: Sequence[str]) -> SeparationModel:
        if tuple(source_names) == numbered_names(len(source_names)):
            return super().for_sources(source_names)
        return self._plain(source_names)

    def signatures(self) -> dict[str, Signature]:
        inputs = {"mixture": self.signal_shape(), "voices": (self.most_talkers, self.encoder.size + 1), "count": (1,)}
        return {**super().signatures(), "track": Signature(self.track, inputs)}

    def training_pass(self, mixture: Tensor, sources: Tensor, speakers: Tensor | None) -> tuple[Tensor, Tensor]:
        mixture, scale = self.normalized(mixture)
        iterations, hop = self._estimates(mixture, True), self.basis.hop_length
        estimates = [self.restored(each, mixture, scale, True) for each in iterations]
        references = self._references(sources)
        losses = total([self.signal_loss(references, each) for each in estimates]) / len(estimates)
        if self.voice_loss is None or speakers is None:
            return losses, estimates[-1]
        streams = ops.stop_gradient(self._at_their_level(iterations[-1], mixture))
        vectors, logits = self._described(self._analysed(streams, True), True)
        talkers = self.with_channels(sources) / (1.0 if scale is None else ops.expand_dims(scale, 1))
        presence = presence_of(talkers, streams, hop, shape_of(vectors)[2])
        return losses + self.voice_loss(vectors, logits, presence, ops.cast(speakers, "int32")), estimates[-1]

    def validation_loss(self, sources: Tensor, estimates: Tensor) -> Tensor:
        return self.signal_loss(self._references(sources), estimates)

    def _references(self, sources: Tensor) -> Tensor:
        surplus = sources.shape[1] > self.num_sources
        return grouped(sources, self.num_sources, self.basis.hop_length) if surplus else sources

    def _routed(self, mixture: Tensor, voices: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        streaming.refuse(self.router, "Its voices come from a whole piece.")
        streams = self._at_their_level(super().separate(mixture, False), mixture)
        spectra = self._analysed(streams, False)
        vectors, logits = self._described(spectra, False)
        power, share, echo = _against_the_others(spectra)
        speech = ops.sigmoid(logits) * ops.minimum(share / _LEAK, 1.0)
        shares, voices = self.router(vectors, speech, power, echo, voices, count)
        return self._mixed(streams, shares), voices

    def _at_their_level(self, streams: Tensor, mixture: Tensor) -> Tensor:
        return level.restore_levels(streams, mixture) if super()._restores_level() else streams

    def _restores_level(self) -> bool:
        """The streams have their level before they are heard and added up."""
        return False

    def _analysed(self, streams: Tensor, training: bool) -> Tensor:
        batch, count, samples, _ = shape_of(streams)
        spectra = self.basis(reshape(streams, [batch * count, samples, 1]), training=training)
        return reshape(spectra, [batch, count, *shape_of(spectra)[1:]])

    def _described(self, spectra: Tensor, training: bool) -> list[Tensor]:
        batch, count, frames, size = shape_of(spectra)
        outputs = self.encoder(reshape(spectra, [batch * count, frames, size]), training=training)
        return [reshape(ops.cast(each, "float32"), [batch, count, frames, each.shape[-1]]) for each in outputs]

    def _mixed(self, streams: Tensor, shares: Tensor) -> Tensor:
        """Each track's shares glide from the centre of one frame to that of the next."""
        (batch, count, samples, _), (*_, frames, tracks), hop = (
            shape_of(streams),
            shape_of(shares),
            self.basis.hop_length,
        )
        padded = streaming.pad_time(reshape(streams, [batch * count, samples, 1]), 0, hop)
        hops = reshape(streaming.slice_time(padded, 0, (frames - 1) * hop), [batch, count, frames - 1, hop])
        hops, shares = ops.transpose(hops, (0, 2, 1, 3)), ops.transpose(shares, (0, 2, 3, 1))
        rising = hops * constant(np.arange(hop) / hop)
        ends = ops.concatenate([streaming.crop_time(shares, 0, 1), streaming.crop_time(shares, 1, 0)], -1)
        mixed = ops.transpose(product(ends, ops.concatenate([hops - rising, rising], 2)), (0, 2, 1, 3))
        joined = streaming.slice_time(reshape(mixed, [batch * tracks, -1, 1]), 0, samples)
        return reshape(joined, [batch, tracks, samples, 1])


def _against_the_others(spectra: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Around each frame: each stream's power, its share of all, and how much of it is in the other streams too."""
    batch, count, frames, _ = shape_of(spectra)
    others = ops.sum(spectra, 1, keepdims=True) - spectra
    products = [ops.sum(a * b, -1, keepdims=True) for a, b in ((spectra, spectra), (others, others), (spectra, others))]
    around = pooled(reshape(ops.concatenate(products, -1), [batch * count, frames, 3]), _SYLLABLE_FRAMES)
    own, theirs, common = ops.split(reshape(around, [batch, count, frames, 3]), 3, -1)
    return own, own / (own + theirs + 1e-9), ops.square(ops.relu(common)) / (own * theirs + 1e-12)
