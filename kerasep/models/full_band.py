"""A denoiser that takes any rate up to three times its network's, at little more cost."""

import math
from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from kerasep import backends
from kerasep.errors import SettingError
from kerasep.layers.base import arguments_of, register
from kerasep.layers.bases.complex_stft_basis import ComplexSTFTBasis
from kerasep.layers.bases.stft_basis import UnpaddedSTFTBasis
from kerasep.layers.maskers.masker import Masker
from kerasep.layers.maskers.upper_band import UpperBand
from kerasep.layers.tensors import Tensor, split_into
from kerasep.models.base import SeparationModel
from kerasep.models.masking import MaskingModel

_WIDEST = 3
_HOP_UNIT = 8  # The factored Fourier transform needs windows of a multiple of 16.
_CAP = 1e-3  # 30 dB
_FAINTEST_POWER = 1e-10


@register
class FullBandModel(MaskingModel):
    """Keeps its frames equally long at every rate, so that the bins which `masker` knows stay where they are.

    `upper_band` shares out the bins above those between the two sources. It learns only at a `sample_rate` above
    `network_rate`, and `at_rate` gives the same weights for another rate.

    Args:
        basis: A `ComplexSTFTBasis` with half overlap, as it is at `network_rate`.
        masker: Any `Masker`.
        upper_band: An `UpperBand`.
        network_rate: The rate that `basis` and `masker` are made for.
        **kwargs: `MaskingModel`'s arguments.
    """

    _adds_parts = True

    def __init__(
        self, basis: ComplexSTFTBasis, masker: Masker, upper_band: UpperBand, network_rate: int = 16000, **kwargs: Any
    ) -> None:
        if not isinstance(basis, ComplexSTFTBasis) or not basis.fft_length == basis.window_length == 2 * basis.overlap:
            raise SettingError("FullBandModel.basis must be a ComplexSTFTBasis of a power of two, with half overlap.")
        if not isinstance(upper_band, UpperBand):
            raise SettingError(f"FullBandModel.upper_band must be an UpperBand, not {upper_band!r}.")
        super().__init__(basis, masker, **kwargs)
        if not self.metadata.ordered or (self.num_sources, self.channels, self.iterations) != (2, 1, 1):
            raise SettingError("FullBandModel takes two source_names, one channel and one iteration.")
        if self.streamable and not upper_band.causal:
            raise SettingError("A FullBandModel whose masker streams needs UpperBand.causal = True.")
        self.network_basis, self.upper_band, self.network_rate = basis, upper_band, network_rate
        if not network_rate <= self.sample_rate <= self.full_band_rate:
            raise SettingError(
                f"This model takes rates from {network_rate} to {self.full_band_rate} Hz, not {self.sample_rate}."
            )
        self._upper_bins = (_WIDEST - 1) * (basis.num_bins - 1)
        lower, upper = (ops.ones((1, 1, bins)) for bins in (basis.num_bins - 1, self._upper_bins))
        backends.dry_run(lambda upper: upper_band(upper, lower, lower), upper)
        hop_length = _HOP_UNIT * round(basis.hop_length * self.sample_rate / network_rate / _HOP_UNIT)
        if hop_length > basis.hop_length:
            self.basis = UnpaddedSTFTBasis(2 * hop_length, window=basis.window, name="wide_basis")
            self.basis.streamable, self.basis.running_level = basis.streamable, basis.running_level
        self._build_now()

    @property
    def full_band_rate(self) -> int:
        return _WIDEST * self.network_rate

    @property
    def _is_wide(self) -> bool:
        return self.basis is not self.network_basis

    def at_rate(self, sample_rate: int) -> SeparationModel:
        """The result shares this model's layers."""
        if sample_rate == self.sample_rate:
            return self
        classes = [kind for kind in type(self).__mro__ if issubclass(kind, SeparationModel)]
        arguments = {name: value for kind in classes for name, value in arguments_of(self, kind.__init__).items()}
        arguments.update(basis=self.network_basis, sample_rate=sample_rate)
        return type(self)(**arguments)

    def for_sources(self, source_names: Sequence[str]) -> SeparationModel:
        same = tuple(source_names) == self.source_names
        return super().for_sources(source_names) if same else self._plain(source_names, sample_rate=self.network_rate)

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Where the upper band has nothing to hear it is frozen, or weight decay would wear it away."""
        if not self._is_wide:
            self.upper_band.trainable = False
        super().compile(*args, **kwargs)

    def get_config(self) -> dict[str, Any]:
        basis = {**keras.saving.serialize_keras_object(self.network_basis), "build_config": None}
        return super().get_config() | {"basis": basis}

    def features(self, coefficients: Tensor) -> Tensor:
        return self.network_basis.features(self.levelled(self._bands(coefficients)[0]))

    def training_pass(self, mixture: Tensor, sources: Tensor, speakers: Tensor | None) -> tuple[Tensor, Tensor]:
        """The upper band holds too little of the power for a loss on the whole signal to notice, so it gets its own."""
        losses, estimates = super().training_pass(mixture, sources, speakers)
        if not self._is_wide:
            return losses, estimates
        scale = ops.max(ops.abs(mixture), 1, keepdims=True) + _FAINTEST_POWER
        spectra = [
            self._bands(self.basis(x / scale, training=True))[1] for x in (mixture, sources[:, 0], estimates[:, 0])
        ]
        return losses + _error_db(*spectra) + _error_db(*map(self._compressed, spectra)), estimates

    def _has_own_pass(self) -> bool:
        return self._is_wide or type(self).training_pass is not FullBandModel.training_pass

    def _apply_masks(self, coefficients: Tensor, masks: Tensor) -> Tensor:
        lower, upper = self._bands(coefficients)
        masked = self.network_basis.apply_masks(lower, masks)
        if upper is None:
            return masked
        level = self.level_of(lower) / self.network_basis.unit_gain
        first, second = (ops.squeeze(source, 1) for source in ops.split(ops.stop_gradient(masked), 2, 1))
        first = 0.5 * (first + lower - second) if self.consistency else first
        heard, wanted, unwanted = (self.basis.magnitudes(x / level) for x in (upper, first, lower - first))
        padded = ops.pad(heard, [[0, 0], [0, 0], [0, self._upper_bins - heard.shape[-1]]])
        share = self.upper_band(padded, wanted[..., 1:], unwanted[..., 1:])[..., : heard.shape[-1]]
        share = ops.expand_dims(ops.cast(share, "float32"), 1)
        shares = ops.concatenate([share, 1 - share], 1)
        parts = zip(ops.split(masked, 2, -1), ops.split(ops.expand_dims(upper, 1), 2, -1), strict=True)
        return ops.concatenate([each for below, above in parts for each in (below, above * shares)], -1)

    def _bands(self, coefficients: Tensor) -> tuple[Tensor, Tensor | None]:
        """The coefficients that the network knows, and those above them."""
        if not self._is_wide:
            return coefficients, None
        sizes = [self.network_basis.num_bins, self.basis.num_bins - self.network_basis.num_bins]
        parts = split_into(coefficients, 2 * sizes, -1)
        return ops.concatenate(parts[::2], -1), ops.concatenate(parts[1::2], -1)

    def _compressed(self, coefficients: Tensor) -> Tensor:
        shrink = ops.rsqrt(self.basis.magnitudes(coefficients) + 1e-6)
        return coefficients * ops.concatenate([shrink, shrink], -1)


def _error_db(mixture: Tensor, reference: Tensor, estimate: Tensor) -> Tensor:
    """Against the mixture, since either source may have nothing up there."""
    error, whole = (ops.mean(ops.square(x), (1, 2)) for x in (estimate - reference, mixture))
    return 10 / math.log(10) * ops.log(error / (whole + _FAINTEST_POWER) + _CAP)
