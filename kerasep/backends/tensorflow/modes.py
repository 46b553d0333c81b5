"""What a TensorFlow graph is traced for, which decides the forms that apply."""

import contextlib
import contextvars
from collections.abc import Iterator

import tensorflow as tf

from kerasep.backends.tensorflow.internals import under_xla

_FOR_CPU = contextvars.ContextVar("for_cpu", default=False)
_ROUNDING = contextvars.ContextVar("rounding", default=False)


@contextlib.contextmanager
def for_cpu() -> Iterator[None]:
    """What runs or is traced in here does so as on a machine with no GPU: in true float32, and without cuDNN."""
    token = _FOR_CPU.set(True)
    try:
        with tf.device("/CPU:0"):
            yield
    finally:
        _FOR_CPU.reset(token)


@contextlib.contextmanager
def with_rounded_products(rounding: bool = True) -> Iterator[None]:
    """In what is traced for XLA in here, float32 layers round the operands of their large products to bfloat16."""
    token = _ROUNDING.set(rounding)
    try:
        yield
    finally:
        _ROUNDING.reset(token)


def rounds_products(x: tf.Tensor) -> bool:
    return _ROUNDING.get() and x.dtype == tf.float32 and under_xla()


def on_plain_cpu(x: tf.Tensor) -> bool:
    """Whether `x` is worked on in float32 by TensorFlow's own CPU kernels. A GPU has cuDNN, and XLA its own fusions."""
    return x.dtype == tf.float32 and not under_xla() and (_FOR_CPU.get() or not tf.config.get_visible_devices("GPU"))
