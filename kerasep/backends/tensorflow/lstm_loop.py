"""A Keras LSTM as a loop that suits a CPU: the product with the inputs is taken out of the recurrence.

Signals in here are `(steps, batch, features)`.
"""

from typing import Any

import keras
import tensorflow as tf

from kerasep.layers.tensors import Tensor, reshape, shape_of


def advance(gates: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
    """One step's output and memory."""
    admit, keep, candidate, emit = tf.split(gates, 4, -1)
    memory = tf.sigmoid(keep) * memory + tf.sigmoid(admit) * tf.tanh(candidate)
    return tf.sigmoid(emit) * tf.tanh(memory), memory


def run(cell: keras.layers.LSTMCell, x: Tensor, training: bool, backwards: bool = False) -> Tensor:
    """The cell's output at each step."""
    if backwards:
        return tf.reverse(run(cell, tf.reverse(x, [0]), training), [0])
    steps, batch, features = shape_of(x)
    driven = tf.nn.bias_add(tf.matmul(tf.reshape(x, [-1, features]), cell.kernel), cell.bias)
    inputs = reshape(driven, [steps, batch, 4 * cell.units]), tf.convert_to_tensor(cell.recurrent_kernel)
    if training:
        return _trained_recurrence(*inputs)
    return _recurrence_as_graph(*inputs) if tf.executing_eagerly() else _recurrence(*inputs)[0]


def _recurrence(driven: Tensor, kernel: Tensor) -> tuple[Tensor, tf.TensorArray, tf.TensorArray]:
    """The outputs, and the gates and the memory that each step started from."""
    (steps, batch, _), (units, _) = shape_of(driven), shape_of(kernel)

    def step(number: Tensor, output: Tensor, memory: Tensor, *kept: tf.TensorArray) -> tuple[Any, ...]:
        gates = driven[number] + tf.matmul(output, kernel)
        output, next_memory = advance(gates, memory)
        kept = tuple(array.write(number, value) for array, value in zip(kept, (output, gates, memory), strict=True))
        return number + 1, output, next_memory, *kept

    zeros = tf.zeros([batch, units], driven.dtype)
    start = (0, zeros, zeros, *(tf.TensorArray(driven.dtype, steps) for _ in range(3)))
    *_, outputs, all_gates, memories = tf.while_loop(lambda number, *_: number < steps, step, start)
    return reshape(outputs.stack(), [steps, batch, units]), all_gates, memories


@tf.function(input_signature=[tf.TensorSpec([None] * 3), tf.TensorSpec([None] * 2)], autograph=False)
def _recurrence_as_graph(driven: Tensor, kernel: Tensor) -> Tensor:
    return _recurrence(driven, kernel)[0]


@tf.custom_gradient
def _trained_recurrence(driven: Tensor, kernel: Tensor) -> Any:
    """The kernel's gradient is one product over all steps, where TensorFlow's would add up one for each."""
    outputs, all_gates, memories = _recurrence(driven, kernel)

    def gradient(upstream: Tensor) -> tuple[Tensor, Tensor]:
        steps, batch, units = shape_of(outputs)
        transposed = tf.transpose(kernel)

        def step(number: Tensor, to_output: Tensor, to_memory: Tensor, found: tf.TensorArray) -> tuple[Any, ...]:
            inputs = all_gates.read(number), memories.read(number)
            with tf.GradientTape() as tape:
                tape.watch(inputs)
                results = advance(*inputs)
            to_gates, to_memory = tape.gradient(results, inputs, (to_output + upstream[number], to_memory))
            return number - 1, tf.matmul(to_gates, transposed), to_memory, found.write(number, to_gates)

        zeros = tf.zeros([batch, units], driven.dtype)
        start = (steps - 1, zeros, zeros, tf.TensorArray(driven.dtype, steps))
        to_driven = tf.while_loop(lambda number, *_: number >= 0, step, start)[-1].stack()
        earlier, later = tf.reshape(outputs[:-1], [-1, units]), tf.reshape(to_driven[1:], [-1, 4 * units])
        return to_driven, tf.matmul(earlier, later, transpose_a=True)

    return outputs, gradient
