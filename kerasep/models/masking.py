"""Separation by masks: Conv-TasNet, DPRNN, the universal sound separators and the multi-band models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from keras import ops

from kerasep.errors import SettingError, check_choice
from kerasep.layers import streaming
from kerasep.layers.base import arguments_of, register
from kerasep.layers.bases.basis import Basis
from kerasep.layers.bases.stft_basis import STFTBasis
from kerasep.layers.maskers.masker import Masker
from kerasep.layers.signals.mixture_consistency import MixtureConsistency
from kerasep.layers.tensors import Tensor, constant, shape_of, total
from kerasep.models.basis_model import BasisModel

_OFFSET_SECONDS = 0.5


@register
class MaskingModel(BasisModel):
    """Encodes the mixture, multiplies the coefficients by one mask for each source, and decodes.

    Args:
        basis: Any `Basis`.
        masker: Any `Masker`.
        consistency: `"plain"` or `"weighted"` makes the outputs sum to the mixture.
        iterations: Each further iteration has a masker of its own, which also reads the estimates of the one before.
            The loss is on every iteration, and no gradient flows from one into another.
        remove_offset: With True the mixture's mean is taken out first, so that a DC offset changes nothing and is in no
            output. Such a model cannot stream. With `"recent"` it can: on an STFT, it takes out the mean of the last
            half second. With `consistency`, the last source gets that.
        **kwargs: `level_seconds`, the past whose level a model that streams divides by; `local_level`, with which any
            other divides by the level around each frame; and `SeparationModel`'s arguments.

    Example:
        >>> model = MaskingModel(kerasep.layers.STFTBasis(512), kerasep.layers.TDCN(num_repeats=1, num_blocks=2))
        >>> keras.ops.shape(model(keras.ops.ones((1, 16000))))
        (1, 2, 16000)

    References: Luo and Mesgarani, "Conv-TasNet", 2019. Kavalerov et al., "Universal sound separation", 2019.
    """

    _adds_parts = False  # A subclass that does so builds itself, once they are there.

    def __init__(
        self,
        basis: Basis,
        masker: Masker,
        consistency: str | None = None,
        iterations: int = 1,
        remove_offset: bool | str = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(basis, masker, **kwargs)
        check_choice("consistency", consistency, (None, "plain", "weighted"))
        check_choice("remove_offset", remove_offset, (False, True, "recent"))
        if remove_offset == "recent" and not (isinstance(basis, STFTBasis) and iterations == 1):
            raise SettingError("MaskingModel.remove_offset = 'recent' needs an STFT basis, and iterations = 1.")
        self.consistency = consistency
        self.iterations = iterations
        self.remove_offset = remove_offset
        self._size(masker, self.num_sources, basis.mask_size(masker, self.num_features))
        self.refiners = [masker.clone(name=f"refiner_{number}") for number in range(1, iterations)]
        self.projection = consistency and MixtureConsistency(consistency == "weighted", name="consistency")
        if not self._adds_parts:
            self._build_now()

    @property
    def streamable(self) -> bool:
        whole = self.iterations > 1 or self.consistency == "weighted" or self.remove_offset is True
        return super().streamable and not whole

    def normalized(self, mixture: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.remove_offset is True and len(mixture.shape) > 1:
            streaming.refuse(self, "Train it with remove_offset='recent' or False.")
            mixture = ops.cast(mixture, "float32")
            mixture = mixture - ops.mean(mixture, 1, keepdims=True)
        return super().normalized(mixture)

    def separate(self, mixture: Tensor, training: bool) -> Tensor:
        if training or not self.streamable or streaming.current():
            return self._estimates(mixture, training)[-1]
        # A stream is flushed with silence, so the same silence here makes the two end alike.
        _, future = self.masker.context() or (0, 0)
        if not future:
            return self._estimates(mixture, training)[-1]
        flushed = streaming.pad_time(mixture, 0, future * self.basis.hop_length)
        return self._estimates(flushed, training)[-1][:, :, : shape_of(mixture)[1]]

    def training_pass(self, mixture: Tensor, sources: Tensor, speakers: Tensor | None) -> tuple[Tensor, Tensor]:
        mixture, scale = self.normalized(mixture)
        estimates = [self.restored(each, mixture, scale, True) for each in self._estimates(mixture, True)]
        return total([self.signal_loss(sources, each) for each in estimates]) / len(estimates), estimates[-1]

    def _has_own_pass(self) -> bool:
        return bool(self.refiners) or type(self).training_pass is not MaskingModel.training_pass

    def _estimates(self, mixture: Tensor, training: bool) -> list[Tensor]:
        coefficients = self.basis(mixture, training=training)
        offset = (
            self.basis.offset_in(coefficients, self._frames_in(_OFFSET_SECONDS))
            if self.remove_offset == "recent"
            else None
        )
        coefficients = coefficients if offset is None else coefficients - offset
        features = self.features(coefficients)
        estimates = [self._masked(mixture, coefficients, self.masker(features, training=training), training, offset)]
        for refiner in self.refiners:
            streaming.refuse(refiner, "Train it with iterations=1.")
            earlier = ops.unstack(ops.stop_gradient(estimates[-1]), axis=1)
            seen = [features, *(self.features(self.basis(source, training=training)) for source in earlier)]
            estimates.append(
                self._masked(mixture, coefficients, refiner(ops.concatenate(seen, -1), training=training), training)
            )
        return estimates

    def _masked(
        self, mixture: Tensor, coefficients: Tensor, masks: Tensor, training: bool, offset: Tensor = None
    ) -> Tensor:
        masked = self._apply_masks(streaming.catch_up(coefficients, 0), ops.cast(masks, "float32"))
        if offset is not None and self.projection:
            # Consistency alone would share it out among all the sources.
            last = constant(np.eye(self.num_sources)[-1, :, None, None])
            masked = masked + ops.expand_dims(streaming.catch_up(offset, 0), 1) * last
        sources = self.basis.decode_sources(masked, shape_of(mixture)[1], training)
        if not self.projection:
            return sources
        if self.consistency == "weighted":
            streaming.refuse(self.projection, "Train it with consistency='plain'.")
        if streaming.current():
            delay = self.basis.overlap + streaming.lag() * self.basis.hop_length
            mixture = streaming.delayed(mixture, delay)
        return self.projection(sources, mixture)

    def _apply_masks(self, coefficients: Tensor, masks: Tensor) -> Tensor:
        return self.basis.apply_masks(coefficients, masks)

    def _plain(self, source_names: Sequence[str], **changes: Any) -> "MaskingModel":
        """The design of a subclass without what that adds, untrained."""
        own = arguments_of(self, type(self).__init__).keys() - {"basis", "masker"} | {"trainable_parts"}
        config = {name: value for name, value in self.get_config().items() if name not in own}
        sources = {"num_sources": len(source_names), "source_names": source_names}
        return MaskingModel.from_config(config | sources | changes)

    def _maskers(self) -> list[Any]:
        return [self.masker, *self.refiners]

    def _restores_level(self) -> bool:
        return False if self.consistency and self.restore_level is None else super()._restores_level()
