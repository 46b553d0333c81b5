"""Has the next batch ready on the devices when a step ends, and says when it is not."""

import concurrent.futures
import logging
import os
import time
from typing import Any

from kerasep.config import Training
from kerasep.data import Batches
from kerasep.training.devices import Devices

_LOG = logging.getLogger(__name__)
_MOST_WORKERS = 16
_CORES_FOR_THE_TRAINER = 2
_LONG_WAIT_SECONDS = 15.0
_JUDGED_SECONDS = 20.0
_NOTABLE_SHARE = 0.1


class Feed:
    """The batches from number `start` on. Closing it ends its workers.

    Attributes:
        waited: The seconds for which `take` has waited. The first batch, which starts the workers, does not count.
    """

    def __init__(self, batches: Batches, start: int, speakers: bool, settings: Training, devices: Devices) -> None:
        self._workers = default_workers(devices.has_gpu) if settings.data_workers is None else settings.data_workers
        shard = devices.worker, devices.num_workers
        self._batches = batches.iterate(start, shard, speakers, self._workers)
        self._devices = devices
        self._thread = concurrent.futures.ThreadPoolExecutor(1, "feed")
        self._next = self._thread.submit(self._placed)
        self._taken, self.waited = 0, 0.0
        self._judged_from: tuple[float, float] | None = None
        self._has_advised = False

    def take(self) -> Any:
        start = time.monotonic()
        if not concurrent.futures.wait([self._next], _LONG_WAIT_SECONDS).done:
            _LOG.info("Waiting for data: a batch has taken more than %.0f s.", _LONG_WAIT_SECONDS)
        batch, self._next = self._next.result(), self._thread.submit(self._placed)
        if self._taken:
            self.waited += time.monotonic() - start
            self._advise()
        self._taken += 1
        return batch

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        self._batches.close()

    def _placed(self) -> Any:
        return self._devices.place(next(self._batches))

    def _advise(self) -> None:
        now = time.monotonic()
        since, waited_before = self._judged_from = self._judged_from or (now, self.waited)
        if self._has_advised or now - since < _JUDGED_SECONDS:
            return
        self._judged_from = None
        if (share := (self.waited - waited_before) / (now - since)) > _NOTABLE_SHARE:
            self._has_advised = True
            _LOG.warning(
                "Waiting for data %.0f %% of the time, with Training.data_workers = %d on %d cores. Raise that, or use "
                "fewer rooms and codecs.",
                100 * share,
                self._workers,
                _cores(),
            )


def default_workers(has_gpu: bool) -> int:
    """On a CPU a step takes far longer than mixing its batch, so a thread keeps up."""
    return min(max(_cores() - _CORES_FOR_THE_TRAINER, 1), _MOST_WORKERS) if has_gpu else 0


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
