"""The interface of an analysis and synthesis basis, and the framing that all bases share."""

from typing import Any

from keras import ops

from kerasep.errors import SettingError
from kerasep.layers import streaming
from kerasep.layers.base import Float32Layer, register
from kerasep.layers.bases.symbolic import METHODS, also_symbolic
from kerasep.layers.tensors import Shape, Tensor, check_shape, reshape, shape_of, total


class Basis(Float32Layer):
    """Turns waveforms into frames of coefficients, and back.

    Calling a basis encodes `(batch, samples, channels)` as `(batch, frames, coefficients)`. A masker reads `features`
    of them and gives one mask value for each feature; `apply_masks` and `decode` lead back to waveforms.
    `(batch, samples)` counts as one channel. All of these also take the symbolic tensors of a functional model.

    A subclass computes `call` and `decode`.

    Args:
        window_length: The samples in a frame.
        hop_length: The samples from one frame to the next; half a window by default.
    """

    streamable = True
    running_level = 1.0  # The mean magnitude that a stream's coefficients are brought to.

    def __init__(self, window_length: int, hop_length: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.window_length = window_length
        self.hop_length = max(window_length // 2, 1) if hop_length is None else hop_length
        if not (isinstance(window_length, int) and isinstance(self.hop_length, int)) or not (
            0 < self.hop_length <= window_length
        ):
            raise SettingError(
                f"{type(self).__name__} needs whole numbers with 0 < hop_length <= window_length, "
                f"not {self.hop_length} and {window_length}."
            )

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in vars(cls).keys() & METHODS:
            setattr(cls, name, also_symbolic(vars(cls)[name]))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if args and len(getattr(args[0], "shape", ())) == 2:
            args = (ops.expand_dims(args[0], -1), *args[1:])
        return super().__call__(*args, **kwargs)

    @property
    def overlap(self) -> int:
        """The samples that neighbouring frames share, which is also a stream's delay."""
        return self.window_length - self.hop_length

    def build(self, input_shape: Shape) -> None:
        self.channels = input_shape[-1]

    def mask_size(self, masker: Any, num_features: int) -> int:
        """The values that `apply_masks` takes from `masker` for one frame of one source."""
        return num_features

    @also_symbolic
    def features(self, coefficients: Tensor) -> Tensor:
        """What a masker reads: `(batch, frames, features)`."""
        return coefficients

    @also_symbolic
    def magnitudes(self, coefficients: Tensor) -> Tensor:
        """The size of what each mask value scales: `(..., frames, features)`."""
        return ops.abs(coefficients)

    @also_symbolic
    def apply_masks(self, coefficients: Tensor, masks: Tensor) -> Tensor:
        """Takes masks `(batch, sources, frames, features)` and gives `(batch, sources, frames, coefficients)`."""
        batch, frames, size = coefficients.shape
        check_shape("Masks", masks, (batch, None, frames, size))
        return ops.expand_dims(coefficients, 1) * masks

    def decode(self, coefficients: Tensor, length: int | Tensor, training: bool = False) -> Tensor:
        """Takes `(batch, frames, coefficients)` and gives `(batch, length, channels)`.

        In a functional model of free length, give the symbolic waveform itself as `length`.
        """
        raise NotImplementedError

    @also_symbolic
    def decode_sources(self, coefficients: Tensor, length: int | Tensor, training: bool = False) -> Tensor:
        """`decode` for `(batch, sources, frames, coefficients)`."""
        batch, sources, frames, size = shape_of(coefficients)
        waveforms = self.decode(reshape(coefficients, [batch * sources, frames, size]), length, training)
        return reshape(waveforms, [batch, sources, length, self.channels])

    def _padded(self, waveform: Tensor) -> Tensor:
        """Pads so that every sample, first and last too, lies in as many frames as any other."""
        if streaming.current():
            return streaming.with_history(waveform, self.overlap)
        return streaming.pad_time(waveform, self.overlap, self.window_length - 1)

    def _unpadded(self, waveform: Tensor, length: int | Tensor) -> Tensor:
        return waveform if streaming.current() else streaming.slice_time(waveform, self.overlap, length)


def convolved(waveform: Tensor, filters: Tensor, hop_length: int) -> Tensor:
    """Each of `(window, channels, count)` filters on each whole frame."""
    return ops.conv(waveform, filters, hop_length, "valid", "channels_last")


def overlap_add(frames: Tensor, hop_length: int, channels: int) -> Tensor:
    """Sums `(batch, frames, window * channels)` into `(batch, frames * hop, channels)`. The last tail is left out."""
    width = hop_length * channels
    hops = -(-frames.shape[-1] // width)
    if hops * width > frames.shape[-1]:
        frames = ops.pad(frames, [[0, 0], [0, 0], [0, hops * width - frames.shape[-1]]])
    summed = total([streaming.delayed(part, k) for k, part in enumerate(ops.split(frames, hops, -1))])
    batch, count, _ = shape_of(summed)
    return reshape(summed, [batch, count * hop_length, channels])


@register
class SampleBasis(Basis):
    """No transform: every sample is a frame, as in the Wavesplit paper."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "window_length": 1, "hop_length": 1})

    def call(self, waveform: Tensor) -> Tensor:
        return waveform

    def decode(self, coefficients: Tensor, length: int | Tensor, training: bool = False) -> Tensor:
        return coefficients
