"""Dilated convolutions along time that keep the length, and stream."""

from typing import Any

import keras
import tensorflow as tf

from kerasep.layers import lowering, streaming
from kerasep.layers.base import Layer, Shape, Tensor, register, reshape, shape_of
from kerasep.layers.blocks.projection import Projection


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

    def call(self, x: Tensor) -> Tensor:
        if lowering.converting():
            return self._as_one_operator(x)
        if streaming.current() or lowering.under_xla():
            # XLA fuses these few multiplies, and on a CPU is slow at a depthwise convolution.
            taps = _taps(streaming.with_context(x, self.past, self.future), self.kernel_size, self.dilation)
            y = tf.add_n([tap * self.kernel[k] for k, tap in enumerate(taps)])
        else:
            y = self._folded(x)
        return tf.nn.bias_add(y, self.bias) if self.use_bias else y

    def _folded(self, x: Tensor) -> Tensor:
        """With time folded into rows of `dilation` frames, the dilated filter is a plain one down the columns."""
        batch, frames, width = shape_of(x)
        centred = self.past == self.future and self.kernel_size % 2 == 1
        before, after = (0, 0) if centred else (self.past, self.future)
        filler = -frames % self.dilation
        fits = isinstance(filler, int) and filler == 0
        if not (fits and centred):
            x = streaming.pad_time(x, before, after + filler)
        rows = reshape(x, [batch, -1, self.dilation, width])
        y = tf.nn.depthwise_conv2d(rows, self.kernel[..., None], [1, 1, 1, 1], "SAME" if centred else "VALID")
        y = reshape(y, [batch, frames + filler, width])
        return y if fits else streaming.slice_time(y, 0, frames)

    def _as_one_operator(self, x: Tensor) -> Tensor:
        pads_itself = self.past == self.future and not streaming.current()
        y = tf.raw_ops.DepthwiseConv2dNative(
            input=tf.expand_dims(x if pads_itself else streaming.with_context(x, self.past, self.future), 1),
            filter=tf.reshape(self.kernel, [1, self.kernel_size, -1, 1]),
            strides=[1, 1, 1, 1],
            padding="SAME" if pads_itself else "VALID",
            dilations=[1, 1, self.dilation, 1],
        )
        return tf.squeeze(tf.nn.bias_add(y, self.bias) if self.use_bias else y, 1)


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
        return self.projection(tf.concat(_taps(padded, self.kernel_size, self.dilation), -1))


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
        padded = tf.pad(streaming.with_context(x, self.past, self.future), [[0, 0], [0, 0], [margin, margin], [0, 0]])
        dilations = [self.dilation, self.bin_dilation]
        if lowering.converting():
            y = tf.nn.conv2d(padded, self.kernel, 1, "VALID", dilations=dilations)
        else:
            y = tf.nn.convolution(padded, self.kernel, padding="VALID", dilations=dilations)
        y = tf.nn.bias_add(y, self.bias)
        return self.norm(y) if self.batch_norm else y
