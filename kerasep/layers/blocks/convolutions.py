"""Dilated convolutions along time that keep the length, and stream."""

from typing import Any

import keras
from keras import ops

from kerasep.layers import streaming
from kerasep.layers.base import Layer, register
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.forms import replaceable
from kerasep.layers.tensors import Shape, Tensor, total


def _taps(padded: Tensor, kernel_size: int, dilation: int) -> list[Tensor]:
    span = (kernel_size - 1) * dilation
    return [streaming.crop_time(padded, start, span - start) for start in range(0, span + 1, dilation)]


class _TimeConvolution(Layer):
    """`future` is the number of frames that the kernel sees ahead; by default it is centred."""

    def __init__(self, kernel_size: int = 3, dilation: int = 1, future: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.kernel_size = kernel_size
        self.dilation = dilation
        span = (kernel_size - 1) * dilation
        self.future = span // 2 if future is None else future
        self.past = span - self.future


@register
class DepthwiseConv(_TimeConvolution):
    """Filters each feature of `(batch, frames, features)` by itself."""

    def __init__(self, use_bias: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.use_bias = use_bias

    def build(self, input_shape: Shape) -> None:
        limit = self.kernel_size**-0.5
        initializer = keras.initializers.RandomUniform(-limit, limit)
        shape = (self.kernel_size, 1, input_shape[-1])
        self.kernel = self.add_weight(name="kernel", shape=shape, initializer=initializer)
        if self.use_bias:
            self.bias = self.add_weight(name="bias", shape=(input_shape[-1],), initializer="zeros")

    def taps(self) -> tuple[keras.Variable, tuple[int, ...]]:
        """The kernel, and the frame that each of its taps reads, counted from the present."""
        return self.kernel, tuple(range(-self.past, self.future + 1, self.dilation))

    @replaceable
    def call(self, x: Tensor) -> Tensor:
        # XLA fuses these few multiplies, and on a CPU is slow at a depthwise convolution.
        taps = _taps(streaming.with_context(x, self.past, self.future), self.kernel_size, self.dilation)
        return self.biased(total(tap * self.kernel[k] for k, tap in enumerate(taps)))

    def biased(self, x: Tensor) -> Tensor:
        return ops.add(x, self.bias) if self.use_bias else x


@register
class DilatedConv(_TimeConvolution):
    """A full convolution of `(batch, frames, features)`, as one matrix product over shifted copies."""

    def __init__(self, filters: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.filters = filters
        self.projection = Projection(filters, **self.child("projection"))

    def build(self, input_shape: Shape) -> None:
        self.projection.build((*input_shape[:-1], self.kernel_size * input_shape[-1]))

    def call(self, x: Tensor) -> Tensor:
        padded = streaming.with_context(x, self.past, self.future)
        return self.projection(ops.concatenate(_taps(padded, self.kernel_size, self.dilation), -1))


@register
class SpectrogramConv(_TimeConvolution):
    """A convolution of `(batch, frames, bins, features)` along time and frequency, with batch norm if asked."""

    def __init__(
        self, filters: int, kernel_bins: int = 3, bin_dilation: int = 1, batch_norm: bool = True, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.filters = filters
        self.kernel_bins = kernel_bins
        self.bin_dilation = bin_dilation
        self.batch_norm = batch_norm

    def build(self, input_shape: Shape) -> None:
        shape = (self.kernel_size, self.kernel_bins, input_shape[-1], self.filters)
        self.kernel = self.add_weight(name="kernel", shape=shape, initializer="glorot_uniform")
        self.bias = self.add_weight(name="bias", shape=(self.filters,), initializer="zeros")
        if self.batch_norm:
            self.norm = keras.layers.BatchNormalization(momentum=0.95, **self.child("norm"))
            self.norm.build((*input_shape[:-1], self.filters))

    def call(self, x: Tensor) -> Tensor:
        margin = (self.kernel_bins - 1) * self.bin_dilation // 2
        padded = ops.pad(streaming.with_context(x, self.past, self.future), [[0, 0], [0, 0], [margin, margin], [0, 0]])
        y = ops.add(self.convolved(padded), self.bias)
        return self.norm(y) if self.batch_norm else y

    @replaceable
    def convolved(self, padded: Tensor) -> Tensor:
        return ops.conv(padded, self.kernel, 1, "valid", "channels_last", (self.dilation, self.bin_dilation))
