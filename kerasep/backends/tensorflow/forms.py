"""The forms that layers and losses take on TensorFlow.

`NEEDED` mends what `keras.ops` cannot say to a graph. `QUICKER` is for a CPU, and `python -m tools.benchmark.sides
--without` measures what each of those saves.
"""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from kerasep.backends.tensorflow import lstm_loop, modes, rectified_norm, rounded_products
from kerasep.backends.tensorflow.internals import under_xla
from kerasep.layers import streaming, tensors
from kerasep.layers.blocks import chains
from kerasep.layers.blocks.activations import PReLU
from kerasep.layers.blocks.band_blocks import GridBlock
from kerasep.layers.blocks.convolutions import DepthwiseConv
from kerasep.layers.blocks.norms import GlobalNorm
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.forms import Forms
from kerasep.layers.maskers.recurrent import Recurrent
from kerasep.layers.tensors import Shape, Tensor, reshape, shape_of
from kerasep.losses import assignments, hand_over, matching, pit, speaker

_NARROWEST_TO_ROUND = 128

NEEDED, QUICKER = Forms(), Forms()


@NEEDED.of(tensors.with_shape)
def _ensured(x: Tensor, shape: Shape) -> Tensor:
    return tf.ensure_shape(x, shape)


@NEEDED.of(pit.new_state)
def _outside_any_graph(*arguments: Any) -> pit.AssignmentState:
    with tf.init_scope():
        return pit.AssignmentState(*arguments)


@NEEDED.of(assignments.repeated)
def _bounded_loop(step: Callable[[Tensor], Tensor], x: Tensor, count: int) -> Tensor:
    """XLA can differentiate only a loop that states its length."""
    return tf.while_loop(lambda _: True, lambda x: (step(x),), (x,), maximum_iterations=count)[0]


@NEEDED.of(hand_over.either)
def _both_branches(condition: Tensor, first: Callable[[], Tensor], second: Callable[[], Tensor]) -> Tensor:
    """XLA cannot differentiate a loop inside a branch."""
    return tf.where(condition, first(), second()) if under_xla() else NotImplemented


@NEEDED.of(speaker.log_partition)
@tf.custom_gradient
def _log_partition(points: Tensor, table: Tensor, offsets: Tensor) -> Any:
    """TensorFlow keeps every turn's matrix when it recomputes inside a loop, and XLA refuses that loop."""

    def logits(example: Tensor) -> Tensor:
        return tf.nn.bias_add(tf.matmul(example, table, transpose_b=True), offsets)

    partition = tf.map_fn(lambda example: tf.reduce_logsumexp(logits(example), -1), points, parallel_iterations=1)

    def gradient(upstream: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        def of_example(inputs: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
            example, scale = inputs
            shares = tf.nn.softmax(logits(example))
            to_table = tf.matmul(shares, example * scale, transpose_a=True)
            return tf.matmul(shares, table) * scale, to_table, tf.matmul(scale, shares, transpose_a=True)[0]

        to_points, to_table, to_offsets = tf.map_fn(
            of_example, (points, upstream[..., None]), fn_output_signature=(points.dtype,) * 3, parallel_iterations=1
        )
        return to_points, tf.reduce_sum(to_table, 0), tf.reduce_sum(to_offsets, 0)

    return partition, gradient


QUICKER.of(matching.match_by_shortest_paths)(
    tf.function(matching.match_by_shortest_paths.__wrapped__, autograph=False, reduce_retracing=True)  # type: ignore[attr-defined]
)


@QUICKER.of(PReLU.call)
def _prelu(layer: PReLU, x: Tensor, training: bool = False) -> Tensor:
    return _with_short_gradient(x, tf.convert_to_tensor(layer.slope)) if training else NotImplemented


@tf.custom_gradient
def _with_short_gradient(x: Tensor, slope: Tensor) -> Any:
    negative = tf.minimum(x, 0)

    def gradient(upstream: Tensor) -> tuple[Tensor, Tensor]:
        positive_part = tf.raw_ops.ReluGrad(gradients=upstream, features=x)
        return positive_part + slope * (upstream - positive_part), tf.reduce_sum(upstream * negative)[None]

    return x + (slope - 1) * negative, gradient


@QUICKER.of(chains.activated)
def _rectified_norm(x: Tensor, activation: keras.Layer, norm: keras.Layer | None, training: bool) -> Tensor:
    if training and isinstance(activation, PReLU) and isinstance(norm, GlobalNorm) and norm.built:
        return rectified_norm.run(x, activation, norm) if rectified_norm.pays(x) else NotImplemented
    return NotImplemented


@QUICKER.of(DepthwiseConv.call)
def _folded_convolution(layer: DepthwiseConv, x: Tensor) -> Tensor:
    """With time folded into rows of `dilation` frames, the dilated filter is a plain one down the columns."""
    if streaming.current() or under_xla():
        return NotImplemented
    batch, frames, width = shape_of(x)
    centred = layer.past == layer.future and layer.kernel_size % 2 == 1
    before, after = (0, 0) if centred else (layer.past, layer.future)
    filler = -frames % layer.dilation
    fits = isinstance(filler, int) and filler == 0
    if not (fits and centred):
        x = streaming.pad_time(x, before, after + filler)
    rows = reshape(x, [batch, -1, layer.dilation, width])
    y = tf.nn.depthwise_conv2d(rows, layer.kernel[..., None], [1, 1, 1, 1], "SAME" if centred else "VALID")
    y = reshape(y, [batch, frames + filler, width])
    return layer.biased(y if fits else streaming.slice_time(y, 0, frames))


@QUICKER.of(Recurrent.run)
def _lstm_loop(layer: Recurrent, x: Tensor, training: bool) -> Tensor:
    if not modes.on_plain_cpu(x):
        return NotImplemented
    steps_first = tf.transpose(x, (1, 0, 2))
    outputs = [lstm_loop.run(cell, steps_first, training, backwards) for cell, backwards in layer.directions()]
    return tf.transpose(tf.concat(outputs, -1), (1, 0, 2))


@QUICKER.of(Projection.of_rows)
def _rounded_product(layer: Projection, rows: Tensor) -> Tensor:
    if modes.rounds_products(rows) and min(layer.kernel.shape) >= _NARROWEST_TO_ROUND:
        return rounded_products.product(rows, layer.kernel)
    return NotImplemented


@QUICKER.of(GridBlock.gated)
def _rounded_convolution(layer: GridBlock, x: Tensor) -> Tensor:
    if not modes.rounds_products(x):
        return NotImplemented
    kernel, offsets = layer.taps()
    return rounded_products.gated_convolution(x, kernel, layer.widen.bias, layer.axis, offsets)


FORMS = Forms(NEEDED | QUICKER)
