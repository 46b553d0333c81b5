"""All that training does differently on each back end: the step, and the devices that it runs on."""

import abc
import contextlib
import json
import logging
import os
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, SupportsFloat

import keras
import numpy as np

from kerasep.config import Training
from kerasep.errors import TrainingError
from kerasep.models import SeparationModel

LOGICAL_CPUS_VARIABLE = "KERASEP_CPU_REPLICAS"
OUT_OF_MEMORY = (
    "the device ran out of memory. Raise Training.micro_batches, or lower Training.batch_size or Training.seconds."
)

_LOG = logging.getLogger(__name__)
_NVIDIA_DRIVER = Path("/proc/driver/nvidia/version")


class Devices(abc.ABC):
    """One device, all local ones, or several machines. It must be made before the back end runs anything.

    Attributes:
        worker: This machine's number in its cluster. The chief is 0.
        num_replicas: The devices of all workers.
        names: This worker's devices.
        has_gpu: Whether they are accelerators.
    """

    worker, num_workers = 0, 1
    num_replicas: int
    names: list[str]
    has_gpu: bool
    _how_to_find_gpus: str

    def __init__(self, settings: Training) -> None:
        self._settings = settings

    @property
    def is_chief(self) -> bool:
        return self.worker == 0

    @abc.abstractmethod
    def place(self, batch: Any) -> Any:
        """Deals this worker's NumPy arrays out to its devices. Another thread calls it, while a step runs."""

    @abc.abstractmethod
    def stepper(self, model: SeparationModel) -> Callable[[Any], SupportsFloat]:
        """A function that takes a placed batch, updates the model's variables and returns the loss."""

    @abc.abstractmethod
    def separator(self, model: SeparationModel, longest: int) -> Callable[[np.ndarray], np.ndarray]:
        """A function from one mixture of up to `longest` samples to its sources, at inference."""

    @abc.abstractmethod
    def explaining_failures(self) -> contextlib.AbstractContextManager[None]:
        """Turns the back end's errors that the user can mend into ours."""

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """Where to make the variables that are trained."""
        return contextlib.nullcontext()

    def dtype_policy(self) -> str:
        return self._settings.precision

    def sum_over_workers(self, values: Sequence[float]) -> np.ndarray:
        """Every worker must call this at the same point."""
        return np.asarray(values, np.float64)

    def announce(self) -> None:
        """Tells the user what the run computes on, and when that is less than the machine has."""
        place = f", as worker {self.worker + 1} of {self.num_workers}" if self.num_workers > 1 else ""
        _LOG.info("Running on %s with %s%s.", ", ".join(self.names), keras.config.backend(), place)
        hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
        if not (self.has_gpu or hidden) and _has_gpu_driver():
            _LOG.warning("This machine has NVIDIA's driver, but %s", self._how_to_find_gpus)


def place_in_cluster() -> tuple[int, int]:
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


def logical_cpus() -> int:
    count = os.environ.get(LOGICAL_CPUS_VARIABLE, "1")
    if not count.isdecimal():
        raise TrainingError(f"{LOGICAL_CPUS_VARIABLE} must be a whole number, not {count!r}.")
    return int(count)


def _has_gpu_driver() -> bool:
    """Windows and WSL have the program but not the file."""
    return _NVIDIA_DRIVER.exists() or shutil.which("nvidia-smi") is not None
