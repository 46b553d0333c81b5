"""Errors between reference and estimated signals, each as matched pairs and as a matrix of all pairs."""

import abc
import dataclasses
import math
import operator
from collections.abc import Callable

import keras
import numpy as np
from keras import ops

from kerasep.errors import SettingError
from kerasep.layers.tensors import Tensor, check_shape, constant, fits, product, shape_of, with_shape
from kerasep.losses.settings import Settings, resolve

_RANGE = 1e-8  # Ratios of powers stop at 80 dB, which is about what float32 resolves.
_FAINTEST_PEAK = 1e-15  # Gradients grow as 1 / level, and an optimiser squares them.
_SILENT_POWER = 1e-12
_SILENCE_DB = 20.0
_SPECTRAL_FLOOR = 1e-9  # 90 dB under the references' peak. A compressed magnitude's slope is infinite at zero.


class SignalLoss(Settings, abc.ABC):
    """An error between signals of shape `(batch, sources, samples[, channels])`. Channels count as one signal.

    A subclass computes `paired`, and keeps each argument in an attribute of the same name. It overrides `pairwise` only
    if it knows a quicker way than to call `paired` once for each reference.
    """

    @abc.abstractmethod
    def paired(self, references: Tensor, estimates: Tensor) -> Tensor:
        """The error of each estimate against the reference in the same place: `(batch, sources)`."""

    def pairwise(self, references: Tensor, estimates: Tensor) -> Tensor:
        """The error of every estimate against every reference: `(batch, references, estimates)`."""
        repeated = (ops.stack([one] * estimates.shape[1], 1) for one in ops.unstack(references, axis=1))
        return ops.stack([self.paired(row, estimates) for row in repeated], axis=1)


@keras.saving.register_keras_serializable(package="kerasep")
@dataclasses.dataclass(frozen=True)
class FunctionLoss(SignalLoss):
    """A user's `function(references, estimates)` that reduces the last axis, or a Keras loss that does."""

    function: Callable[[Tensor, Tensor], Tensor]

    def paired(self, references: Tensor, estimates: Tensor) -> Tensor:
        references, estimates = _flat_pair(references, estimates)
        function = self.function.call if isinstance(self.function, keras.Loss) else self.function
        errors = ops.cast(function(references, estimates), "float32")
        if not fits(tuple(errors.shape), tuple(estimates.shape[:2])):
            name = getattr(self.function, "__name__", type(self.function).__name__)
            raise SettingError(
                f"The signal loss {name} must reduce the last axis alone, but gave shape {tuple(errors.shape)} "
                f"for signals of shape {tuple(estimates.shape)}."
            )
        return with_shape(errors, tuple(estimates.shape[:2]))


@keras.saving.register_keras_serializable(package="kerasep")
@dataclasses.dataclass(frozen=True)
class SISDR(SignalLoss):
    """Negative scale-invariant SDR in dB, after removing the mean. A silent reference gives 0 and no gradient.

    Reference: Le Roux et al., "SDR: half-baked or well done?", 2019.
    """

    def paired(self, references: Tensor, estimates: Tensor) -> Tensor:
        references, estimates = map(_centred_unit, _comparable(references, estimates))
        cosine = ops.sum(references * estimates, axis=-1)
        # 1 - cosine ** 2, without the cancellation that would blur good estimates.
        distortion = ops.sum(ops.square(references - cosine[..., None] * estimates), axis=-1)
        return _decibels(distortion + _RANGE) - _decibels(ops.square(cosine) + _RANGE)

    def pairwise(self, references: Tensor, estimates: Tensor) -> Tensor:
        references, estimates = map(_centred_unit, _comparable(references, estimates))
        explained = ops.square(product(references, estimates, transpose_b=True))
        distortion = ops.relu(ops.sum(ops.square(references), axis=-1, keepdims=True) - explained)
        return _decibels(distortion + _RANGE) - _decibels(explained + _RANGE)


@dataclasses.dataclass(frozen=True)
class _PowerRatio(SignalLoss):
    """The error's power over the reference's, in dB. A silent reference is measured against the mixture instead."""

    def paired(self, references: Tensor, estimates: Tensor) -> Tensor:
        references, estimates = _at_common_level(references, estimates)
        return self._ratio(_power(references - estimates)[..., None], references)[..., 0]

    def pairwise(self, references: Tensor, estimates: Tensor) -> Tensor:
        references, estimates = _at_common_level(references, estimates)
        return self._ratio(_pairwise_error_power(references, estimates), references)

    def _ratio(self, error_power: Tensor, references: Tensor) -> Tensor:
        power = _power(references)[..., None]
        mixture_power = ops.maximum(_power(ops.sum(references, axis=1)), _RANGE)[:, None, None]
        silent = power < _SILENT_POWER
        yardstick = ops.where(silent, mixture_power, power)
        floor = ops.where(silent, self._silent_floor(), self._soft_floor()) * yardstick
        return self._clip(_decibels(error_power + floor) - _decibels(yardstick))

    def _soft_floor(self) -> float:
        return _RANGE

    def _silent_floor(self) -> float:
        return 10 ** (-_SILENCE_DB / 10)

    def _clip(self, loss: Tensor) -> Tensor:
        return loss


@keras.saving.register_keras_serializable(package="kerasep")
@dataclasses.dataclass(frozen=True)
class SNR(_PowerRatio):
    """Negative SNR in dB, softly capped so that sources which are already clean stop drawing the gradient.

    For a silent reference it is the estimate's power relative to the sum of the references, down to a floor.

    Args:
        cap_db: The SNR that a perfect estimate scores, or `None` for no cap.
        silence_db: How far under that sum the floor lies. With many silent references, a low floor pays a model more
            for leaving outputs empty than for separating.

    Reference: Kavalerov et al., "Universal sound separation", 2019.
    """

    cap_db: float | None = 30.0
    silence_db: float = dataclasses.field(default=_SILENCE_DB, kw_only=True)

    def __post_init__(self) -> None:
        self._require_positive("silence_db")
        if self.cap_db is not None:
            self._require_positive("cap_db")

    def _soft_floor(self) -> float:
        return _RANGE if self.cap_db is None else max(10 ** (-self.cap_db / 10), _RANGE)

    def _silent_floor(self) -> float:
        return max(10 ** (-self.silence_db / 10), _RANGE)


@keras.saving.register_keras_serializable(package="kerasep")
@dataclasses.dataclass(frozen=True)
class ClippedSDR(_PowerRatio):
    """`-min(clip_db, SDR)`, where SDR depends on scale. A silent reference is treated as in `SNR`.

    Reference: Zeghidour and Grangier, "Wavesplit", 2020.
    """

    clip_db: float = 30.0

    def __post_init__(self) -> None:
        self._require_positive("clip_db")

    def _clip(self, loss: Tensor) -> Tensor:
        return ops.where(loss < -self.clip_db, -float(self.clip_db), loss)


@keras.saving.register_keras_serializable(package="kerasep")
@dataclasses.dataclass(frozen=True)
class SpectralSNR(SNR):
    """Negative SNR in dB between spectra whose magnitudes are compressed, so that quiet sounds count as they are heard.

    Args:
        cap_db: As in `SNR`, whose `silence_db` it takes too.
        window_length: The samples in a Hann window. Frames overlap by half.
        compression: The power that each magnitude is raised to.
        phase_share: The share of the error that is taken between complex values. The rest is between magnitudes.
        waveform_share: The share of the loss that is plain `SNR`.

    Reference: Braun and Tashev, "A consolidated view of loss functions for supervised speech enhancement", 2021.
    """

    window_length: int = 512
    compression: float = 0.3
    phase_share: float = 0.3
    waveform_share: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("compression")
        if not isinstance(self.window_length, int) or self.window_length < 2 or self.window_length % 2:
            raise SettingError(f"SpectralSNR.window_length must be even and positive, not {self.window_length!r}.")
        for name in ("compression", "phase_share", "waveform_share"):
            if not 0 <= getattr(self, name) <= 1:
                raise SettingError(f"SpectralSNR.{name} must be from 0 to 1, not {getattr(self, name)!r}.")

    def paired(self, references: Tensor, estimates: Tensor) -> Tensor:
        return self._blended(super().paired, references, estimates)

    def pairwise(self, references: Tensor, estimates: Tensor) -> Tensor:
        return self._blended(super().pairwise, references, estimates)

    def _blended(self, snr: Callable[..., Tensor], references: Tensor, estimates: Tensor) -> Tensor:
        spectral = snr(*(self._spectra(signals) for signals in _at_common_level(references, estimates)))
        if not self.waveform_share:
            return spectral
        return (1 - self.waveform_share) * spectral + self.waveform_share * snr(references, estimates)

    def _spectra(self, signals: Tensor) -> Tensor:
        """One vector for each signal, scaled so that the squared distance between two is the blended error."""
        hop = self.window_length // 2
        padded = ops.pad(signals, [[0, 0], [0, 0], [hop, self.window_length - 1]])
        window = np.hanning(self.window_length + 1)[:-1]
        frames = ops.extract_sequences(padded, self.window_length, hop)
        real, imaginary = ops.rfft(frames * constant(window / np.linalg.norm(window)), self.window_length)
        energy = ops.square(real) + ops.square(imaginary)
        power = energy + _SPECTRAL_FLOOR
        magnitudes = ops.exp(self.compression / 2 * ops.log(power))
        shrink = math.sqrt(self.phase_share) * magnitudes * ops.rsqrt(power)
        # The last factor makes silence exactly zero, and is 1 for anything well above the floor.
        magnitudes = magnitudes * math.sqrt(1 - self.phase_share) * energy / power
        parts = ops.concatenate([magnitudes, real * shrink, imaginary * shrink], -1)
        return ops.reshape(parts, [shape_of(signals)[0], signals.shape[1], -1])


@keras.saving.register_keras_serializable(package="kerasep")
@dataclasses.dataclass(frozen=True)
class MAE(SignalLoss):
    """Mean absolute error."""

    def paired(self, references: Tensor, estimates: Tensor) -> Tensor:
        return ops.mean(ops.abs(operator.sub(*_flat_pair(references, estimates))), axis=-1)

    def pairwise(self, references: Tensor, estimates: Tensor) -> Tensor:
        """Broadcasts each reference, where the general way would copy it."""
        rows = [self.paired(references[:, row : row + 1], estimates) for row in range(references.shape[1])]
        return ops.stack(rows, axis=1)


@keras.saving.register_keras_serializable(package="kerasep")
@dataclasses.dataclass(frozen=True)
class MSE(SignalLoss):
    """Mean squared error."""

    def paired(self, references: Tensor, estimates: Tensor) -> Tensor:
        return _power(operator.sub(*_flat_pair(references, estimates)))

    def pairwise(self, references: Tensor, estimates: Tensor) -> Tensor:
        return _pairwise_error_power(*_flat_pair(references, estimates))


_BY_NAME = {"si_sdr": SISDR, "snr": SNR, "spectral_snr": SpectralSNR, "clipped_sdr": ClippedSDR, "mae": MAE, "mse": MSE}


def get_signal_loss(signal_loss: str | SignalLoss | Callable[..., Tensor]) -> SignalLoss:
    """Returns the signal loss of that name or function, or the object itself."""
    if callable(signal_loss) and not isinstance(signal_loss, type | SignalLoss):
        return FunctionLoss(signal_loss)
    return resolve("signal_loss", signal_loss, SignalLoss, _BY_NAME)


def flat(signals: Tensor) -> Tensor:
    """Returns float32 `(batch, sources, values)`, with the channels end to end."""
    signals = ops.cast(signals, "float32")
    return signals if len(signals.shape) == 3 else ops.concatenate(ops.unstack(signals, axis=3), axis=2)


def _flat_pair(references: Tensor, estimates: Tensor) -> tuple[Tensor, Tensor]:
    references, estimates = _comparable(references, estimates)
    return flat(references), flat(estimates)


def _comparable(references: Tensor, estimates: Tensor) -> tuple[Tensor, Tensor]:
    """Both as float32. They may differ in their number of sources alone."""
    references, estimates = ops.cast(references, "float32"), ops.cast(estimates, "float32")
    if len(references.shape) not in (3, 4):
        raise SettingError(
            f"References must have the shape (batch, sources, samples[, channels]), not {tuple(references.shape)}."
        )
    check_shape("Estimates", estimates, (references.shape[0], None, *references.shape[2:]))
    return references, estimates


def peak(signals: Tensor, axis: int | tuple[int, ...]) -> Tensor:
    """The largest magnitude, as a constant. Dividing by it keeps squares within float32 at any level."""
    return ops.maximum(ops.max(ops.abs(ops.stop_gradient(signals)), axis, keepdims=True), _FAINTEST_PEAK)


def _centred_unit(signals: Tensor) -> Tensor:
    signals = signals / peak(signals, tuple(range(2, len(signals.shape))))
    signals = flat(signals - ops.mean(signals, axis=2, keepdims=True))
    return signals * ops.rsqrt(ops.sum(ops.square(signals), axis=-1, keepdims=True) + _SILENT_POWER)


def _at_common_level(references: Tensor, estimates: Tensor) -> tuple[Tensor, Tensor]:
    """Scales both so that the references peak at 1, unless they are silent or the estimates would overflow."""
    references, estimates = _flat_pair(references, estimates)
    level = peak(references, (1, 2))
    level = ops.maximum(ops.where(level > _FAINTEST_PEAK, level, 1.0), 1e-9 * peak(estimates, (1, 2)))
    return references / level, estimates / level


def _pairwise_error_power(references: Tensor, estimates: Tensor) -> Tensor:
    cross = product(references, estimates, transpose_b=True) / ops.cast(shape_of(references)[-1], "float32")
    return ops.relu(_power(references)[:, :, None] - 2 * cross + _power(estimates)[:, None, :])


def _power(signals: Tensor) -> Tensor:
    return ops.mean(ops.square(signals), axis=-1)


def _decibels(power: Tensor) -> Tensor:
    return 10 / math.log(10) * ops.log(power)
