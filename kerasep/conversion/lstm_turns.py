"""An LSTM as loops that TFLite runs well. Signals in here are `(steps, batch, features)`.

TFLite has no list of tensors, and copies all that a loop carries at every turn. So a turn takes several steps, and
writes into the buffer of a short stretch only. An outer loop of fixed length joins the stretches; `conversion.loops`
unrolls it, after which no tensor changes its shape and LiteRT can reuse their memory.
"""

from typing import Any

import keras
import tensorflow as tf

from kerasep.backends.tensorflow import internals
from kerasep.backends.tensorflow.lstm_loop import advance
from kerasep.conversion.tracing import values
from kerasep.layers.tensors import Tensor, shape_of

# XNNPACK keeps a copy of the recurrent kernel for each step of a turn.
_STEPS_IN_A_TURN = 5
_MOST_STRETCHES = 20


def run(cell: keras.layers.LSTMCell, x: Tensor, backwards: bool) -> Tensor:
    kernel, recurrent_kernel, bias = values(cell.kernel, cell.recurrent_kernel, cell.bias)
    steps, batch, _ = shape_of(x)
    turns = _parts(steps, _STEPS_IN_A_TURN)
    stretches = _parts(turns, _parts(turns, _MOST_STRETCHES)) if isinstance(steps, int) else _MOST_STRETCHES
    stretch_length = _parts(turns, stretches) * _STEPS_IN_A_TURN
    blank = tf.zeros([stretch_length, batch, cell.units])

    def in_time_order(parts: list[Tensor]) -> Tensor:
        return tf.concat(parts[::-1] if backwards else parts, 0)

    def turn(done: Tensor, output: Tensor, memory: Tensor, written: Tensor) -> tuple[Tensor, ...]:
        # Steps past the end read the last input again, and what they give is dropped.
        places = tf.minimum(done + tf.range(_STEPS_IN_A_TURN), steps - 1)
        inputs = tf.gather(x, steps - 1 - places if backwards else places)
        driven, outputs = tf.nn.bias_add(tf.matmul(inputs, kernel), bias), []
        for step in range(_STEPS_IN_A_TURN):
            output, memory = advance(driven[step : step + 1] + tf.matmul(output, recurrent_kernel), memory)
            outputs.append(output)
        if isinstance(stretch_length, int) and stretch_length == _STEPS_IN_A_TURN:
            return done + _STEPS_IN_A_TURN, output, memory, in_time_order(outputs)
        row = stretch_length - _STEPS_IN_A_TURN - done % stretch_length if backwards else done % stretch_length
        updated = internals.updated_slice(written, in_time_order(outputs), tf.stack([row, 0, 0]))
        updated.set_shape(written.shape)
        return done + _STEPS_IN_A_TURN, output, memory, updated

    def stretch(number: Tensor, done: Tensor, output: Tensor, memory: Tensor, so_far: Tensor) -> tuple[Any, ...]:
        end = tf.minimum(done + stretch_length, steps)
        *state, written = tf.while_loop(lambda done, *_: done < end, turn, (done, output, memory, blank))
        return number + 1, *state, in_time_order([so_far, written])

    zeros, nothing = (tf.zeros([rows, batch, cell.units]) for rows in (1, 0))
    shapes = (*[tf.TensorShape([])] * 2, zeros.shape, zeros.shape, tf.TensorShape([None, *zeros.shape[1:]]))
    *_, outputs = tf.while_loop(lambda number, *_: number < stretches, stretch, (0, 0, zeros, zeros, nothing), shapes)
    spare = stretches * stretch_length - steps
    if not isinstance(spare, int) or spare:
        outputs = tf.gather(outputs, tf.range(steps) + (spare if backwards else 0))
    outputs.set_shape([*x.shape[:2], cell.units])
    return outputs


def _parts(total: Any, size: Any) -> Any:
    return (total + size - 1) // size
