"""The private names of TensorFlow and LiteRT that kerasep relies on. Each has a test that says if it moved."""

import contextlib
import importlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import tensorflow as tf

from kerasep.layers.internals import moved, private


@contextlib.contextmanager
def taking_summed_gradients(optimizer: keras.Optimizer) -> Iterator[None]:
    """In here the optimiser does not sum gradients over the replicas. Each replica enters before any leaves."""
    name = "_all_reduce_sum_gradients"
    private(optimizer, name)
    vars(optimizer)[name] = list
    try:
        yield
    finally:
        vars(optimizer).pop(name, None)


class SeparateMirroredStrategy(tf.distribute.MirroredStrategy):
    """All other strategies number their collectives from the same start, so that two in one process collide."""

    _collective_key_base = 100_000


def abort_collectives(reason: str) -> None:
    """Makes every collective that waits, and every later one, raise `DeadlineExceededError`."""
    context = _imported("tensorflow.python.eager.context", "context")()
    private(context, "abort_collective_ops")(tf.errors.DEADLINE_EXCEEDED, reason)


def under_xla() -> bool:
    return private(tf.__internal__, "get_enclosing_xla_context")() is not None


def updated_slice(whole: tf.Tensor, part: tf.Tensor, start: tf.Tensor) -> tf.Tensor:
    """The operator that becomes TFLite's DYNAMIC_UPDATE_SLICE."""
    return _imported("tensorflow.compiler.tf2xla.ops.gen_xla_ops", "xla_dynamic_update_slice")(whole, part, start)


def behind_barrier(*tensors: tf.Tensor) -> list[tf.Tensor]:
    """The same tensors, which XLA must have computed before it goes on with any of them."""
    return _imported("tensorflow.compiler.tf2xla.ops.gen_xla_ops", "xla_optimization_barrier")(tensors)


@contextlib.contextmanager
def after_each_operation(callback: Callable[..., None]) -> Iterator[None]:
    module = "tensorflow.python.framework.op_callbacks"
    _imported(module, "add_op_callback")(callback)
    try:
        yield
    finally:
        _imported(module, "remove_op_callback")(callback)


def converter_error() -> type[Exception]:
    return _imported("tensorflow.lite.python.convert_phase", "ConverterError")


def nodes_of(interpreter: Any) -> Sequence[dict[str, Any]]:
    """What a LiteRT interpreter runs, its delegates' partitions included."""
    return private(interpreter, "_get_ops_details")()


def _imported(module: str, name: str) -> Any:
    try:
        return private(importlib.import_module(module), name)
    except ImportError:
        raise moved(module) from None
