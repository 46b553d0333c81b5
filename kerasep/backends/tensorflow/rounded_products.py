"""Matrix products of operands that are rounded to bfloat16, with float32 sums and results, for XLA on a CPU.

Its quick kernel cannot read a transposed left operand, which the gradient of a kernel has. So the gradients here make
that transpose first, behind a barrier that keeps XLA from folding it back into the product.
"""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from kerasep.backends.tensorflow import internals
from kerasep.layers.tensors import Tensor, shape_of


def product(rows: Tensor, kernel: Tensor) -> Tensor:
    """`(count, inputs)` times `(inputs, outputs)`."""

    @tf.custom_gradient
    def rounded(rows: Tensor, kernel: Tensor) -> Any:
        def gradient(upstream: Tensor) -> tuple[Tensor, Tensor]:
            if kernel.shape[0] <= kernel.shape[1]:
                to_kernel = _kept(_times(_transposed(rows), upstream))
            else:
                to_kernel = tf.transpose(_kept(_times(_transposed(upstream), rows)))
            return _times(upstream, kernel, transposed=True), to_kernel

        return _times(rows, kernel), gradient

    return rounded(rows, tf.convert_to_tensor(kernel))


def gated_convolution(grid: Tensor, kernel: Tensor, bias: Tensor, axis: int, offsets: Sequence[int]) -> Tensor:
    """`value * relu(gate)`, which are the halves of a convolution whose taps lie at `offsets` along `axis`."""

    @tf.custom_gradient
    def rounded(grid: Tensor, kernel: Tensor, bias: Tensor) -> Any:
        *places, size = shape_of(grid)
        taps = tf.concat([_shifted(_rounded(grid), axis, offset) for offset in offsets], -1)
        both = _times(tf.reshape(taps, [-1, kernel.shape[0]]), kernel)
        value, gate = (half + own for half, own in zip(tf.split(both, 2, -1), tf.split(bias, 2), strict=True))

        def gradient(upstream: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            upstream = tf.reshape(upstream, shape_of(gate))
            to_halves = upstream * tf.nn.relu(gate), tf.where(gate > 0, upstream * value, 0.0)
            to_both = tf.concat([_rounded(half) for half in to_halves], -1)
            to_taps = tf.reshape(_times(to_both, kernel, transposed=True), [*places, kernel.shape[0]])
            to_taps = zip(tf.split(to_taps, len(offsets), -1), offsets, strict=True)
            to_grid = tf.add_n([_shifted(tap, axis, -offset) for tap, offset in to_taps])
            # Making the taps again from the transposed grid costs less than keeping them and transposing them.
            late_grid, to_both = internals.behind_barrier(grid, to_both)
            by_feature = tf.reshape(_rounded(_transposed(tf.reshape(late_grid, [-1, size]))), [size, *places])
            taps = _kept(tf.concat([_kept(_shifted(by_feature, axis + 1, offset)) for offset in offsets], 0))
            to_kernel = _kept(_times(tf.reshape(taps, [kernel.shape[0], -1]), to_both))
            return to_grid, to_kernel, tf.concat([tf.reduce_sum(half, 0) for half in to_halves], 0)

        return tf.reshape(value * tf.nn.relu(gate), [*places, gate.shape[-1]]), gradient

    return rounded(grid, tf.convert_to_tensor(kernel), tf.convert_to_tensor(bias))


def _rounded(x: Tensor) -> Tensor:
    return tf.cast(x, tf.bfloat16)


def _times(left: Tensor, right: Tensor, transposed: bool = False) -> Tensor:
    return tf.raw_ops.BatchMatMulV3(x=_rounded(left), y=_rounded(right), Tout=tf.float32, adj_y=transposed)


def _kept(x: Tensor) -> Tensor:
    """XLA computes this as it is written, and fuses it with nothing that follows."""
    return internals.behind_barrier(x)[0]


def _transposed(x: Tensor) -> Tensor:
    return _kept(tf.transpose(x))


def _shifted(x: Tensor, axis: int, offset: int) -> Tensor:
    """What lies `offset` further along `axis`, with zeros beyond its ends."""
    if not offset:
        return x
    before, after = ([max(side, 0) * (each == axis) for each in range(len(x.shape))] for side in (-offset, offset))
    return tf.slice(tf.pad(x, list(zip(before, after, strict=True))), after, shape_of(x))
