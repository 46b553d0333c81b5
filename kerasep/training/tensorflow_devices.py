"""Training on TensorFlow, through `tf.distribute`."""

import contextlib
import functools
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from kerasep.backends.tensorflow import internals, modes
from kerasep.config import Training
from kerasep.errors import TrainingError, first_line
from kerasep.layers.internals import all_layers
from kerasep.models import SeparationModel
from kerasep.training.devices import OUT_OF_MEMORY, Devices, logical_cpus, place_in_cluster
from kerasep.training.watchdog import Watchdog

_LOG = logging.getLogger(__name__)
_PREAMBLES = ("Graph execution error", "Detected at node", "<stack traces")
_PEER_ERRORS = (
    tf.errors.UnavailableError,
    tf.errors.DeadlineExceededError,
    tf.errors.AbortedError,
    tf.errors.CancelledError,
    tf.errors.FailedPreconditionError,
)


class TensorFlowDevices(Devices):
    """Chooses the strategy: several workers if `TF_CONFIG` lists them, else every local GPU, else one device."""

    _how_to_find_gpus = (
        "TensorFlow finds no GPU. Install kerasep with its extra, as in pip install '.[gpu]'. If that is done, "
        "TF_CPP_MIN_LOG_LEVEL=0 shows what TensorFlow lacks."
    )

    def __init__(self, settings: Training) -> None:
        super().__init__(settings)
        self.worker, self.num_workers = place_in_cluster()
        with contextlib.suppress(RuntimeError):  # The devices were set up already, by the program that called us.
            _configure()
        gpus = tf.config.get_visible_devices("GPU")
        self.has_gpu, self.names = bool(gpus), _names(gpus)
        self._watchdog = None
        self._step_seconds = math.inf
        if self.num_workers > 1:
            self._strategy = tf.distribute.MultiWorkerMirroredStrategy()
            give_up = functools.partial(internals.abort_collectives, "a worker is late")
            self._watchdog = Watchdog(settings.peer_timeout_seconds, give_up)
        elif len(local := tf.config.list_logical_devices("GPU") or tf.config.list_logical_devices("CPU")) > 1:
            self._strategy = _mirrored(tuple(device.name for device in local))
        else:
            self._strategy = tf.distribute.get_strategy()
        self.num_replicas = self._strategy.num_replicas_in_sync
        self._sum = tf.function(self._summed, autograph=False)

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        return self._strategy.scope()

    def dtype_policy(self) -> str:
        return "float32" if self._rounds_only_products else self._settings.precision

    @property
    def _rounds_only_products(self) -> bool:
        """On a CPU, XLA computes nothing but matrix products in bfloat16. Rounding the rest is slower than float32."""
        return self._settings.precision == "mixed_bfloat16" and self._settings.xla and not self.has_gpu

    def place(self, batch: Any) -> Any:
        local = self.num_replicas // self.num_workers

        def share(context: tf.distribute.experimental.ValueContext) -> Any:
            place = context.replica_id_in_sync_group % local
            return tf.nest.map_structure(lambda array: tf.constant(np.split(array, local)[place]), batch)

        return self._strategy.experimental_distribute_values_from_function(share)

    def stepper(self, model: SeparationModel) -> Callable[[Any], float]:
        alone, xla = self.num_replicas == 1, self._settings.xla and _can_use_xla(model)

        def on_replica(share: Any) -> tf.Tensor:
            with modes.with_rounded_products(self._rounds_only_products):
                return model.update_weights(share, compile_gradients=xla and not alone)

        def step(batch: Any) -> tf.Tensor:
            return self._strategy.reduce("mean", self._strategy.run(on_replica, (batch,)), axis=None)

        return functools.partial(self._watched, tf.function(step, autograph=False, jit_compile=xla and alone))

    def _watched(self, step: Callable[[Any], tf.Tensor], batch: Any) -> float:
        """The first step, which traces, has no time limit, but TensorFlow notices a dead worker."""
        if self._watchdog is None:
            return float(step(batch))
        start = time.monotonic()
        with self._watchdog.watching(own_seconds=2 * self._step_seconds):
            loss = float(step(batch))
        self._step_seconds = time.monotonic() - start
        return loss

    def separator(self, model: SeparationModel, longest: int) -> Callable[[np.ndarray], np.ndarray]:
        signature = [tf.TensorSpec((1, *model.signal_shape()))]
        separate = tf.function(lambda batch: model(batch, training=False), input_signature=signature, autograph=False)
        return lambda mixture: separate(mixture[None]).numpy()[0]

    def sum_over_workers(self, values: Sequence[float]) -> np.ndarray:
        if self._watchdog is None:
            return super().sum_over_workers(values)
        with self._watchdog.watching():
            return self._sum(tf.constant(values, tf.float64)).numpy() * self.num_workers / self.num_replicas

    def _summed(self, values: tf.Tensor) -> tf.Tensor:
        return self._strategy.reduce("sum", self._strategy.run(tf.identity, (values,)), axis=None)

    @contextlib.contextmanager
    def explaining_failures(self) -> Iterator[None]:
        try:
            yield
        except tf.errors.ResourceExhaustedError:
            raise TrainingError(OUT_OF_MEMORY) from None
        except tf.errors.OpError as error:
            if self._watchdog is None or not (self._watchdog.fired or isinstance(error, _PEER_ERRORS)):
                raise
            cause = f"no answer in {self._watchdog.seconds:g} s" if self._watchdog.fired else _cause(error)
            raise TrainingError(
                f"lost contact with another worker ({cause}). Start all workers again to resume."
            ) from None


def _can_use_xla(model: keras.Model) -> bool:
    """Says why not, if not. With a GPU, Keras runs LSTMs by cuDNN, and marks them as beyond XLA."""
    for layer in all_layers(model):
        if not layer.supports_jit:
            what = "cuDNN's " * isinstance(layer, keras.layers.RNN | keras.layers.Bidirectional) + type(layer).__name__
            _LOG.warning("XLA cannot compile %s, so this run does without Training.xla.", what)
            return False
    return True


def _cause(error: tf.errors.OpError) -> str:
    """An error from a graph opens with the Python stack of the operation, which is indented."""
    said = (line for line in error.message.splitlines() if line[:1].strip() and not line.startswith(_PREAMBLES))
    return next(said, first_line(error))[:200].rstrip(". ")


@functools.cache
def _mirrored(devices: tuple[str, ...]) -> tf.distribute.Strategy:
    """A second strategy in one process would reuse the first one's collective keys, and fail."""
    return internals.SeparateMirroredStrategy(devices)


def _configure() -> None:
    for gpu in tf.config.list_physical_devices("GPU"):
        tf.config.experimental.set_memory_growth(gpu, True)
    if (count := logical_cpus()) > 1:
        cpu = tf.config.list_physical_devices("CPU")[0]
        tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * count)


def _names(gpus: Sequence[tf.config.PhysicalDevice]) -> list[str]:
    models = [tf.config.experimental.get_device_details(gpu).get("device_name", "unknown model") for gpu in gpus]
    cpus = tf.config.get_logical_device_configuration(tf.config.list_physical_devices("CPU")[0]) or [None]
    return [f"GPU:{number} ({model})" for number, model in enumerate(models)] or [
        f"CPU:{number}" for number in range(len(cpus))
    ]
