"""The private names of TensorFlow, Keras and LiteRT that kerasep relies on. Each has a test that says if it moved."""

import contextlib
import importlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from kerasep.errors import SettingError

_FIRST_KERAS_FOR_NUMPY_2 = (3, 16)


def check_versions() -> None:
    """A package's requirements cannot rule out a pair of versions, and this pair fails only when it saves."""
    if _release(keras.__version__) >= _FIRST_KERAS_FOR_NUMPY_2 and _release(np.__version__) < (2, 0):
        raise SettingError(
            f"Keras {keras.__version__} cannot save a model with NumPy {np.__version__}. "
            "Run pip install 'keras<3.16', or move to TensorFlow 2.18 or later and NumPy 2."
        )


def all_layers(layer: keras.Layer, include_self: bool = True) -> list[keras.Layer]:
    return _private(layer, "_flatten_layers")(include_self=include_self)


def was_called(layer: keras.Layer) -> bool:
    return _private(layer, "_called")


def made_trainable(layer: keras.Layer) -> list[keras.Variable]:
    """The layer's own weights that were made to train, whether or not they are frozen now."""
    return _private(layer, "_trainable_variables")


def clear_losses(layer: keras.Layer) -> None:
    _private(layer, "_clear_losses")()


def build_shapes(**shapes: Any) -> dict[str, Any]:
    """The attribute in which Keras notes the shapes that a layer was built for."""
    return {"_build_shapes_dict": shapes}


class FreeInputShape(keras.Model):
    """Keras and the TFLite converter export a model for the shape that it notes when it is built."""

    def _input_shape_to_note(self) -> tuple[int | None, ...]:
        raise NotImplementedError

    def _post_build(self) -> None:
        super()._post_build()
        self.__dict__.update(build_shapes(input_shape=self._input_shape_to_note()))


@contextlib.contextmanager
def unlocked(layer: keras.Layer) -> Iterator[None]:
    """Lets a layer that is built gain or lose a sublayer."""
    tracker = _private(layer, "_tracker")
    locked = tracker.locked
    tracker.unlock()
    try:
        yield
    finally:
        if locked:
            tracker.lock()


def forget_compiled_loss(model: keras.Model) -> None:
    model._compile_loss = None


def training_loss(model: keras.Model, inputs: Any, targets: Any, outputs: Any, weights: Any) -> tf.Tensor:
    """Calls `compute_loss` as Keras does, which allows for an override that lacks the argument `training`."""
    return _private(model, "_compute_loss")(inputs, targets, outputs, weights, training=True)


def added_loss(model: keras.Model, loss: Any) -> tf.Tensor:
    """One of `model.losses` as a scalar, divided among the replicas."""
    return _private(model, "_aggregate_additional_loss")(loss)


def loss_tracker(model: keras.Model) -> keras.Metric:
    return _private(model, "_loss_tracker")


@contextlib.contextmanager
def taking_summed_gradients(optimizer: keras.Optimizer) -> Iterator[None]:
    """In here the optimiser does not sum gradients over the replicas. Each replica enters before any leaves."""
    name = "_all_reduce_sum_gradients"
    _private(optimizer, name)
    vars(optimizer)[name] = list
    try:
        yield
    finally:
        vars(optimizer).pop(name, None)


class PlainDecayMuon(keras.optimizers.Muon):
    """Decays its matrices by the code of the other optimisers."""

    def _apply_weight_decay(self, variables: list[Any]) -> None:
        matrices = [variable for variable in variables if not _private(self, "_should_use_adamw")(variable)]
        _private(keras.optimizers.Optimizer, "_apply_weight_decay")(self, matrices)


class SeparateMirroredStrategy(tf.distribute.MirroredStrategy):
    """All other strategies number their collectives from the same start, so that two in one process collide."""

    _collective_key_base = 100_000


def abort_collectives(reason: str) -> None:
    """Makes every collective that waits, and every later one, raise `DeadlineExceededError`."""
    context = _imported("tensorflow.python.eager.context", "context")()
    _private(context, "abort_collective_ops")(tf.errors.DEADLINE_EXCEEDED, reason)


def under_xla() -> bool:
    return _private(tf.__internal__, "get_enclosing_xla_context")() is not None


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
    return _private(interpreter, "_get_ops_details")()


def _private(owner: Any, name: str) -> Any:
    try:
        return getattr(owner, name)
    except AttributeError:
        raise _moved(f"{getattr(owner, '__name__', type(owner).__name__)}.{name}") from None


def _imported(module: str, name: str) -> Any:
    try:
        return _private(importlib.import_module(module), name)
    except ImportError:
        raise _moved(module) from None


def _moved(name: str) -> SettingError:
    return SettingError(
        f"kerasep needs {name}, which is not there with TensorFlow {tf.__version__} and Keras {keras.__version__}. "
        "Install kerasep again with pip, which chooses versions that it supports."
    )


def _release(version: str) -> tuple[int, ...]:
    return tuple(int(part) for part in version.split(".")[:2])
