"""The forms that layers take in a TFLite file. They give the same results, with operators that XNNPACK runs well.

Some hold operators that TensorFlow itself cannot run.
"""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from kerasep.backends.tensorflow.forms import NEEDED
from kerasep.conversion import lstm_turns
from kerasep.conversion.tracing import values
from kerasep.layers import streaming, tensors
from kerasep.layers.blocks import chains, norms
from kerasep.layers.blocks.activations import PReLU
from kerasep.layers.blocks.band_blocks import GridBlock
from kerasep.layers.blocks.convolutions import DepthwiseConv, SpectrogramConv
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.blocks.transformer import Transformer, head_by_head
from kerasep.layers.forms import Forms
from kerasep.layers.maskers.dprnn import RecurrentPath
from kerasep.layers.maskers.dual_path import swap_paths
from kerasep.layers.maskers.recurrent import Recurrent
from kerasep.layers.tensors import Tensor, reshape, shape_of

FORMS = Forms(NEEDED)


@FORMS.of(tensors.place_of_largest)
def _argmax(x: Tensor, axis: int) -> Tensor:
    return tf.argmax(x, axis, output_type=tf.int32)


@FORMS.of(tensors.rows_at)
def _gather(x: Tensor, places: Tensor) -> Tensor:
    return tf.gather(x, places, batch_dims=1)


@FORMS.of(PReLU.call)
def _leaky_relu(layer: PReLU, x: Tensor, training: bool = False) -> Tensor:
    return tf.nn.leaky_relu(x, values(layer.slope)[0].item())


@FORMS.of(DepthwiseConv.call)
def _depthwise_convolution(layer: DepthwiseConv, x: Tensor) -> Tensor:
    pads_itself = layer.past == layer.future and not streaming.current()
    y = tf.raw_ops.DepthwiseConv2dNative(
        input=tf.expand_dims(x if pads_itself else streaming.with_context(x, layer.past, layer.future), 1),
        filter=tf.reshape(layer.kernel, [1, layer.kernel_size, -1, 1]),
        strides=[1, 1, 1, 1],
        padding="SAME" if pads_itself else "VALID",
        dilations=[1, 1, layer.dilation, 1],
    )
    return tf.squeeze(layer.biased(y), 1)


@FORMS.of(SpectrogramConv.convolved)
def _dilated_convolution(layer: SpectrogramConv, padded: Tensor) -> Tensor:
    return tf.nn.conv2d(padded, layer.kernel, 1, "VALID", dilations=[layer.dilation, layer.bin_dilation])


@FORMS.of(GridBlock.widened)
def _grid_convolution(layer: GridBlock, x: Tensor) -> Tensor:
    return along_grid(layer, x, layer.widen.kernel, layer.widen.bias)


def along_grid(layer: GridBlock, x: Tensor, kernel: Any, bias: Any) -> Tensor:
    window, dilations = ((3, 1), (layer.dilation, 1)) if layer.axis == 1 else ((1, 3), (1, layer.dilation))
    kernel = tf.reshape(kernel, [*window, -1, kernel.shape[-1]])
    x, padding = (streaming.with_history(x, layer.past), "VALID") if layer.causal else (x, "SAME")
    return tf.nn.bias_add(tf.nn.conv2d(x, kernel, 1, padding, dilations=dilations), bias)


@FORMS.of(norms.mean_within)
def _pooling(x: Tensor, reach: int) -> Tensor:
    return norms.pooled(x, 2 * reach + 1)


@FORMS.of(norms.GlobalNorm.statistics)
def _statistics(norm: norms.GlobalNorm, x: Tensor) -> tuple[Tensor, Tensor]:
    """XNNPACK sums squares without storing them, and is quickest along the last axis."""
    rows = [tf.reduce_sum(each, -1, keepdims=True) for each in (x, tf.square(x))]
    mean, power = (tf.reduce_mean(each, list(range(1, len(x.shape) - 1)), keepdims=True) / x.shape[-1] for each in rows)
    return mean, tf.math.rsqrt(tf.nn.relu(power - tf.square(mean)) + norm.epsilon)


@FORMS.of(chains.projected)
def _projected(
    x: Tensor, activation: keras.Layer, norm: keras.Layer | None, projections: Sequence[Projection], training: bool
) -> list[Tensor]:
    if not isinstance(norm, norms.GlobalNorm):
        return NotImplemented
    x = activation(x)
    statistics = norm.statistics(x)
    return [_with_norm_behind(x, norm, projection, *statistics) for projection in projections]


@FORMS.of(chains.normed_projection)
def _normed_projection(x: Tensor, norm: keras.Layer, projection: Projection) -> Tensor:
    if not isinstance(norm, norms.GlobalNorm):
        return NotImplemented
    return _with_norm_behind(x, norm, projection, *norm.statistics(x))


def _with_norm_behind(x: Tensor, norm: norms.Norm, projection: Projection, mean: Tensor, scale: Tensor) -> Tensor:
    """Behind a projection that narrows there is less data."""
    kernel, bias = _behind_norm(norm, projection)
    return tf.matmul(x, kernel) * scale + (bias - mean * scale * kernel.sum(0))


def _behind_norm(norm: norms.Norm, projection: Projection) -> tuple[np.ndarray, np.ndarray]:
    """The kernel and bias of a projection that also applies the gain and bias of the norm before it."""
    gain, bias, kernel = values(norm.gain, norm.bias, projection.kernel)
    offset = values(projection.bias)[0] if projection.use_bias else 0.0
    return gain[:, None] * kernel, (bias[:, None] * kernel).sum(0) + offset


@FORMS.of(Recurrent.run)
def _lstm(layer: Recurrent, x: Tensor, training: bool) -> Tensor:
    return tf.transpose(_steps_first(layer, tf.transpose(x, (1, 0, 2))), (1, 0, 2))


@FORMS.of(RecurrentPath.call)
def _recurrent_path(path: RecurrentPath, x: Tensor, training: bool = False, recompute: bool = False) -> Tensor:
    """The loop wants the steps first, as the next path does, so one transposition serves both."""
    if x.shape[0] != 1:
        return NotImplemented
    _, sequences, steps, width = shape_of(x)
    x = swap_paths(x)
    y = path.projection(_steps_first(path.lstm, reshape(x, [steps, sequences, width])))
    return x + path.norm(reshape(y, [1, steps, sequences, width]))


def _steps_first(layer: Recurrent, x: Tensor) -> Tensor:
    return tf.concat([lstm_turns.run(cell, x, backwards) for cell, backwards in layer.directions()], -1)


@FORMS.of(Transformer.through_blocks)
def _centred_blocks(transformer: Transformer, x: Tensor, recompute: bool) -> Tensor:
    """Leaves out each step's mean. Only norms read the result, and they drop it.

    A norm then is one division, since its gain and bias move into the product after it.
    """
    x -= tf.reduce_mean(x, -1, keepdims=True)
    for block in transformer.blocks:
        kernel, bias = _behind_norm(block.attention_norm, block.query_key_value)
        parts = zip(np.split(kernel, 3, -1), np.split(bias, 3), (block.query_scale, 1, 1), strict=True)
        unit = _at_unit_power(x, block.attention_norm)
        query, key, value = (_affine(unit, scale * kernel, scale * bias) for kernel, bias, scale in parts)
        x += _affine(head_by_head(query, key, value, block.num_heads), *_centred(block.merge))
        hidden = _affine(_at_unit_power(x, block.hidden_norm), *_behind_norm(block.hidden_norm, block.widen))
        x += _affine(tf.nn.relu(hidden), *_centred(block.narrow))
    return x


def _at_unit_power(x: Tensor, norm: norms.Norm) -> Tensor:
    return x * tf.math.rsqrt(tf.reduce_mean(tf.square(x), -1, keepdims=True) + norm.epsilon)


def _affine(x: Tensor, kernel: np.ndarray, bias: np.ndarray) -> Tensor:
    return tf.nn.bias_add(tf.matmul(x, kernel), bias)


def _centred(projection: Projection) -> list[Any]:
    return [each - each.mean(-1, keepdims=True) for each in values(projection.kernel, projection.bias)]
