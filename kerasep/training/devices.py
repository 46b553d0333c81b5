"""One device, all local ones, or several machines, behind one interface."""

import contextlib
import functools
import json
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from kerasep.errors import TrainingError, first_line
from kerasep.layers import internals
from kerasep.training.watchdog import Watchdog

LOGICAL_CPUS_VARIABLE = "KERASEP_CPU_REPLICAS"

_PREAMBLES = ("Graph execution error", "Detected at node", "<stack traces")
_PEER_ERRORS = (
    tf.errors.UnavailableError,
    tf.errors.DeadlineExceededError,
    tf.errors.AbortedError,
    tf.errors.CancelledError,
    tf.errors.FailedPreconditionError,
)


class Devices:
    """Chooses the strategy: several workers if `TF_CONFIG` lists them, else every local GPU, else one device.

    It must be made before TensorFlow runs anything.
    """

    def __init__(self, peer_timeout_seconds: float) -> None:
        self.worker, self.num_workers = _place_in_cluster()
        with contextlib.suppress(RuntimeError):  # The devices were set up already, by the program that called us.
            _configure()
        self._watchdog = None
        self._step_seconds = math.inf
        if self.num_workers > 1:
            self.strategy = tf.distribute.MultiWorkerMirroredStrategy()
            self._watchdog = Watchdog(peer_timeout_seconds, lambda: internals.abort_collectives("a worker is late"))
        elif len(local := tf.config.list_logical_devices("GPU") or tf.config.list_logical_devices("CPU")) > 1:
            self.strategy = _mirrored(tuple(device.name for device in local))
        else:
            self.strategy = tf.distribute.get_strategy()
        self._sum = tf.function(self._summed, autograph=False)

    @property
    def is_chief(self) -> bool:
        return self.worker == 0

    @property
    def num_replicas(self) -> int:
        return self.strategy.num_replicas_in_sync

    def distribute(self, make: Callable[[tuple[int, int]], tf.data.Dataset]) -> Iterator[tuple]:
        """Iterates over `make((worker, workers))`, this worker's share of each batch, dealt out to its replicas."""
        local_replicas = self.num_replicas // self.num_workers

        def for_this_worker(_: tf.distribute.InputContext) -> tf.data.Dataset:
            batches = make((self.worker, self.num_workers))
            if local_replicas == 1:
                return batches
            size = tf.nest.flatten(batches.element_spec)[0].shape[0] // local_replicas
            return batches.rebatch(size, drop_remainder=True)

        if self.num_replicas == 1:
            return iter(make((0, 1)))
        return iter(self.strategy.distribute_datasets_from_function(for_this_worker))

    def take_step(self, step: Callable[[Any], tf.Tensor], batch: Any) -> float:
        """Returns the loss. The first step, which traces, has no time limit, but TensorFlow notices a dead worker."""
        if self._watchdog is None:
            return float(step(batch))
        start = time.monotonic()
        with self._watchdog.watching(own_seconds=2 * self._step_seconds):
            loss = float(step(batch))
        self._step_seconds = time.monotonic() - start
        return loss

    def sum_over_workers(self, values: Sequence[float]) -> np.ndarray:
        """Every worker must call this at the same point."""
        if self._watchdog is None:
            return np.asarray(values, np.float64)
        with self._watchdog.watching():
            return self._sum(tf.constant(values, tf.float64)).numpy() * self.num_workers / self.num_replicas

    def _summed(self, values: tf.Tensor) -> tf.Tensor:
        return self.strategy.reduce("sum", self.strategy.run(tf.identity, (values,)), axis=None)

    @contextlib.contextmanager
    def explaining_failures(self) -> Iterator[None]:
        try:
            yield
        except tf.errors.ResourceExhaustedError:
            raise TrainingError(
                "the device ran out of memory. Raise Training.micro_batches, or lower Training.batch_size or "
                "Training.seconds."
            ) from None
        except tf.errors.OpError as error:
            if self._watchdog is None or not (self._watchdog.fired or isinstance(error, _PEER_ERRORS)):
                raise
            cause = f"no answer in {self._watchdog.seconds:g} s" if self._watchdog.fired else _cause(error)
            raise TrainingError(
                f"lost contact with another worker ({cause}). Start all workers again to resume."
            ) from None


def _cause(error: tf.errors.OpError) -> str:
    """An error from a graph opens with the Python stack of the operation, which is indented."""
    said = (line for line in error.message.splitlines() if line[:1].strip() and not line.startswith(_PREAMBLES))
    return next(said, first_line(error))[:200].rstrip(". ")


@functools.cache
def _mirrored(devices: tuple[str, ...]) -> tf.distribute.Strategy:
    """A second strategy in one process would reuse the first one's collective keys, and fail."""
    return internals.SeparateMirroredStrategy(devices)


def _place_in_cluster() -> tuple[int, int]:
    """This worker's number, the chief being 0, and the number of workers."""
    try:
        config = json.loads(os.environ.get("TF_CONFIG") or "{}")
        cluster = config.get("cluster", {})
        chiefs, workers = len(cluster.get("chief", ())), len(cluster.get("worker", ()))
        if chiefs + workers < 2:
            return 0, 1
        task = config["task"]
        return {"chief": 0, "worker": chiefs}[task["type"]] + int(task["index"]), chiefs + workers
    except (ValueError, KeyError, TypeError, AttributeError):
        example = '{"cluster": {"worker": ["a:2222", "b:2222"]}, "task": {"type": "worker", "index": 0}}'
        raise TrainingError(f"TF_CONFIG cannot be understood. It should look like {example}.") from None


def _configure() -> None:
    for gpu in tf.config.list_physical_devices("GPU"):
        tf.config.experimental.set_memory_growth(gpu, True)
    count = os.environ.get(LOGICAL_CPUS_VARIABLE, "1")
    if not count.isdecimal():
        raise TrainingError(f"{LOGICAL_CPUS_VARIABLE} must be a whole number, not {count!r}.")
    if int(count) > 1:
        cpu = tf.config.list_physical_devices("CPU")[0]
        tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * int(count))
