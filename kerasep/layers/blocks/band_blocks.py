"""Layers over a grid of `(batch, frames, bands, features)`, whose weights all bands share."""

from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from kerasep.layers import lowering, streaming
from kerasep.layers.base import Layer, Shape, Tensor, register, reshape, shape_of
from kerasep.layers.blocks import rounded_products
from kerasep.layers.blocks.projection import Projection

Bands = Sequence[Sequence[int]]


def scaled(gain: float) -> Any:
    """Initial weights that multiply a signal's size by `gain`."""
    return keras.initializers.VarianceScaling(gain**2, distribution="uniform")


def unit_rms(x: Tensor) -> Tensor:
    """A norm without weights, since the projection after it can learn any gain."""
    wide = tf.cast(x, tf.float32)
    return x * tf.cast(tf.math.rsqrt(tf.reduce_mean(tf.square(wide), -1, keepdims=True) + 1e-5), x.dtype)


@register
class BandSplit(Layer):
    """Turns `(batch, frames, planes * bins)` into a grid. `bands` lists `(width, count)` from the lowest bin up."""

    def __init__(self, bands: Bands, size: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.bands = bands
        self.size = size

    def build(self, input_shape: Shape) -> None:
        self.projections = [
            Projection(self.size, initializer=scaled(1.0), **self.child(f"group_{number}"))
            for number in range(len(self.bands))
        ]
        shape = (sum(count for _, count in self.bands), self.size)
        initializer = keras.initializers.RandomNormal(stddev=0.3)
        self.embedding = self.add_weight(name="embedding", shape=shape, initializer=initializer)

    def call(self, x: Tensor) -> Tensor:
        batch, frames, size = shape_of(x)
        spans = [width * count for width, count in self.bands]
        planes = size // sum(spans)
        groups = tf.split(reshape(x, [batch, frames, planes, sum(spans)]), spans, -1)
        tokens = []
        for group, (width, count), projection in zip(groups, self.bands, self.projections, strict=True):
            by_band = tf.transpose(reshape(group, [batch, frames, planes, count, width]), (0, 1, 3, 2, 4))
            tokens.append(projection(reshape(by_band, [batch, frames, count, planes * width])))
        return tf.concat(tokens, 2) + self.embedding


@register
class BandMerge(Layer):
    """`BandSplit` backwards: turns `(batch, frames, bands * features)` into `(batch, frames, planes * bins)`."""

    def __init__(self, bands: Bands, planes: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.bands = bands
        self.planes = planes

    def build(self, input_shape: Shape) -> None:
        self.projections = [
            Projection(self.planes * width, initializer=scaled(0.3), **self.child(f"group_{number}"))
            for number, (width, _) in enumerate(self.bands)
        ]

    def call(self, x: Tensor) -> Tensor:
        batch, frames, size = shape_of(x)
        counts = [count for _, count in self.bands]
        groups = tf.split(reshape(x, [batch, frames, sum(counts), size // sum(counts)]), counts, 2)
        parts = []
        for group, (width, count), projection in zip(groups, self.bands, self.projections, strict=True):
            by_band = reshape(projection(group), [batch, frames, count, self.planes, width])
            parts.append(reshape(tf.transpose(by_band, (0, 1, 3, 2, 4)), [batch, frames, self.planes, count * width]))
        joined = tf.concat(parts, -1)
        return reshape(joined, [batch, frames, self.planes * joined.shape[-1]])


@register
class GridBlock(Layer):
    """A gated convolution of three taps along frames (`axis=1`) or bands (`axis=2`), added to its input.

    With `causal`, the taps along frames end at the present one.
    """

    def __init__(self, hidden_size: int, axis: int, dilation: int = 1, causal: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.hidden_size = hidden_size
        self.axis = axis
        self.dilation = dilation
        self.causal = causal
        self.past, self.future = (2 * dilation, 0) if causal else (dilation, dilation)

    def build(self, input_shape: Shape) -> None:
        self.widen = Projection(2 * self.hidden_size, initializer=scaled(1.0), **self.child("widen"))
        self.widen.build((*input_shape[:-1], 3 * input_shape[-1]))
        self.residual = Projection(input_shape[-1], False, initializer=scaled(0.3), **self.child("residual"))

    def call(self, x: Tensor) -> Tensor:
        if self.axis == 1 and not self.causal:
            streaming.refuse(self, "Train it with causal=True.")
        if lowering.rounds_products(x):
            offsets = list(range(-self.past, self.future + 1, self.dilation))
            kernel, bias = self.widen.kernel, self.widen.bias
            return x + self.residual(rounded_products.gated_convolution(unit_rms(x), kernel, bias, self.axis, offsets))
        # On a CPU, XLA's matrix product trains 1.7 times as fast as its convolution.
        both = self._convolved(unit_rms(x)) if lowering.converting() else self.widen(self._taps(unit_rms(x)))
        value, gate = tf.split(both, 2, -1)
        return x + self.residual(value * tf.nn.relu(gate))

    def _along(self, amount: int) -> list[int]:
        return [amount if axis == self.axis else 0 for axis in range(4)]

    def _taps(self, x: Tensor) -> Tensor:
        if self.causal:
            padded = streaming.with_history(x, self.past)
        else:
            padded = tf.pad(x, [[amount, amount] for amount in self._along(self.dilation)])
        starts = range(0, self.past + self.future + 1, self.dilation)
        taps = [x if start == self.past else tf.slice(padded, self._along(start), shape_of(x)) for start in starts]
        return tf.concat(taps, -1)

    def _convolved(self, x: Tensor) -> Tensor:
        window, dilations = ((3, 1), (self.dilation, 1)) if self.axis == 1 else ((1, 3), (1, self.dilation))
        kernel = tf.reshape(self.widen.kernel, [*window, -1, 2 * self.hidden_size])
        x, padding = (streaming.with_history(x, self.past), "VALID") if self.causal else (x, "SAME")
        return tf.nn.bias_add(tf.nn.conv2d(x, kernel, 1, padding, dilations=dilations), self.widen.bias)


@register
class Exchange(Layer):
    """Links a grid to a full-band path of `(batch, frames, width)`, through `size` values for each band."""

    def __init__(self, size: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.size = size

    def build(self, source_shape: Shape, target_shape: Shape) -> None:
        to_grid = len(target_shape) == 4
        narrow = self.size * (target_shape[2] if to_grid else 1)
        self.narrow = Projection(narrow, to_grid, initializer=scaled(1.0), **self.child("narrow"))
        self.widen = Projection(target_shape[-1], False, scaled(0.3 if to_grid else 0.5), **self.child("widen"))

    def call(self, source: Tensor, target: Tensor) -> Tensor:
        """Returns `target` with what it learns from `source` added."""
        narrow = self.narrow(unit_rms(source))
        sizes = [target.shape[2], self.size] if len(target.shape) == 4 else [source.shape[2] * self.size]
        return target + self.widen(reshape(narrow, [*shape_of(source)[:2], *sizes]))
