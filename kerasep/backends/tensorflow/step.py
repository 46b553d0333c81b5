"""The training step's parts on TensorFlow, on one replica of any strategy."""

import contextlib
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from kerasep.backends import Descent, Gradients, Tensor, added, are_alike, in_turn, mapped
from kerasep.backends.tensorflow import internals


def run_step(model: keras.Model, step: Callable[[Any], Any], data: Any) -> Any:
    return step(data)


def replicas() -> int:
    """Keras divides each replica's loss by this."""
    return tf.distribute.get_strategy().num_replicas_in_sync


def differentiate(model: keras.Model, forward: Callable[[], tuple[Tensor, Tensor, Tensor]]) -> Descent:
    with tf.GradientTape() as tape:
        scaled, loss, estimates = forward()
    found = enumerate(tape.gradient(scaled, model.trainable_weights))
    gradients = {index: tf.convert_to_tensor(gradient) for index, gradient in found if gradient is not None}
    return Descent(gradients, loss, estimates)


def accumulate(model: keras.Model, descend: Callable[[Any], Descent], parts: list[Any], xla: bool = False) -> Any:
    if xla:
        return tf.function(lambda: accumulate(model, descend, parts), autograph=False, jit_compile=True)()
    if internals.under_xla() and are_alike(parts):
        return _in_a_loop(descend, parts, model.trainable_weights)

    def after_the_others(part: Any, so_far: Gradients) -> Descent:
        # Without this order, all parts' activations could be alive at once.
        with tf.control_dependencies(list(so_far.values())):
            part = mapped(tf.identity, part)
        return descend(part)

    return in_turn(after_the_others, parts)


def _in_a_loop(descend: Callable[[Any], Descent], parts: list[Any], weights: list[keras.Variable]) -> Any:
    """XLA takes a minute to compile each copy of a large model, and a loop holds only one."""
    stacked = mapped(lambda *tensors: tf.stack(tensors), *parts)
    traced = tf.function(descend, autograph=False).get_concrete_function(parts[0])
    reached, *results = traced.structured_outputs

    def add(number: Tensor, total: Gradients, arrays: list[Any]) -> tuple[Tensor, Gradients, list[Any]]:
        gradients, *results = traced(mapped(lambda tensor: tensor[number], stacked))
        arrays = [array.write(number, result) for array, result in zip(arrays, results, strict=True)]
        return number + 1, added(total, gradients), arrays

    zeros = {index: tf.zeros(weights[index].shape, gradient.dtype) for index, gradient in reached.items()}
    empty = [tf.TensorArray(result.dtype, len(parts), element_shape=result.shape) for result in results]
    _, total, arrays = tf.while_loop(
        lambda number, *_: number < len(parts), add, (0, zeros, empty), maximum_iterations=len(parts)
    )
    losses, estimates = (tf.unstack(array.stack(), len(parts)) for array in arrays)
    return total, losses, estimates


def for_inference(model: keras.Model, function: Callable[..., Any], shapes: dict[str, Any]) -> Callable[[Any], Any]:
    specs = {name: tf.TensorSpec(shape, name=name) for name, shape in shapes.items()}
    return tf.function(lambda inputs: function(**inputs), input_signature=[specs])


def traced_once(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """For each shape. Grappler would copy it into every place that calls it, and then optimise each copy."""
    return tf.function(lambda x: function(x), autograph=False, experimental_attributes={"_noinline": True})


def apply(model: keras.Model, gradients: Gradients) -> None:
    weights, values = model.trainable_weights, list(gradients.values())
    if not model.optimizer.built:
        with tf.init_scope():
            model.optimizer.build(weights)
    with contextlib.ExitStack() as stack:
        if replicas() > 1:
            # Keras would sum them last. Each replica would then clip its own, and find its own overflow.
            values = tf.distribute.get_replica_context().all_reduce("sum", values)
            stack.enter_context(internals.taking_summed_gradients(model.base_optimizer))
        model.optimizer.apply(values, [weights[index] for index in gradients])
