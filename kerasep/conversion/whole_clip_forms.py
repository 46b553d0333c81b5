"""Further forms for a CPU, which copy less. They pay on a whole clip, and not on the few frames of a stream's step."""

import numpy as np
import tensorflow as tf

from kerasep.conversion import forms
from kerasep.conversion.tracing import values
from kerasep.layers import streaming
from kerasep.layers.blocks.band_blocks import GridBlock
from kerasep.layers.forms import Forms
from kerasep.layers.tensors import Tensor

FORMS = Forms(forms.FORMS)


@FORMS.of(streaming.pad_time)
def _padded_as_rows(x: Tensor, before: int | Tensor, after: int | Tensor) -> Tensor:
    """The kernels move the last axis at once, so with one channel there they would move each sample alone."""
    if not _is_mono_clip(x):
        return NotImplemented
    return tf.reshape(tf.pad(tf.reshape(x, [x.shape[0], -1]), [[0, 0], [before, after]]), [x.shape[0], -1, 1])


@FORMS.of(streaming.slice_time)
def _sliced_as_rows(x: Tensor, start: int, length: int | Tensor) -> Tensor:
    if not _is_mono_clip(x):
        return NotImplemented
    return tf.reshape(tf.slice(tf.reshape(x, [x.shape[0], -1]), [0, start], [x.shape[0], length]), [x.shape[0], -1, 1])


def _is_mono_clip(x: Tensor) -> bool:
    return x.shape[2:] == (1,) and x.shape[0] is not None and not streaming.current()


@FORMS.of(GridBlock.gated)
def _two_convolutions(layer: GridBlock, x: Tensor) -> Tensor:
    """One convolution's result would have to be split, and the gate's could not take the ReLU in."""
    if layer.causal:
        return NotImplemented
    kernels, biases = (np.split(each, 2, -1) for each in values(layer.widen.kernel, layer.widen.bias))
    value, gate = (forms.along_grid(layer, x, kernel, bias) for kernel, bias in zip(kernels, biases, strict=True))
    return value * tf.nn.relu(gate)
