"""Batches from worker processes, which loky starts afresh: they import neither the user's script nor a back end.

Workers write into shared memory. Through a pipe, the copying would hold back all but a few, and a worker killed
in mid-message would leave its reader waiting for ever.
"""

import collections
import contextlib
import ctypes
import itertools
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from concurrent.futures import BrokenExecutor, Future
from multiprocessing.connection import Connection
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kerasep import memory
from kerasep.errors import DataError, first_line

if TYPE_CHECKING:
    from kerasep.data.mixing.batches import Batch, Batches

_worker: dict[str, Any] = {}


class Workers:
    """Gives `batches.batch(number, shard)` for each number from `start` on, and works ahead."""

    def __init__(self, batches: "Batches", pickled: bytes, start: int, shard: tuple[int, int], count: int) -> None:
        import loky

        self._batches, self._shard, self._numbers = batches, shard, itertools.count(start)
        slots = count + max(2, count // 2)  # The spare ones keep the others busy while the oldest batch is slow.
        shared: Any = multiprocessing.RawArray(ctypes.c_float, slots * batches.values(shard))
        self._slots = np.frombuffer(shared, np.float32).reshape(slots, -1)
        lifeline, self._lifeline = multiprocessing.Pipe(duplex=False)
        self._executor = loky.ProcessPoolExecutor(
            count,
            initializer=_start,
            initargs=(pickled, _module_folders(), _Inherited(shared), slots, lifeline),
            env={"PYTHONSAFEPATH": "1"},
        )
        self._pending = collections.deque(map(self._submit, range(slots)))

    def __next__(self) -> "Batch":
        try:
            slot, future = self._pending[0]
            labels, signals = future.result(), self._slots[slot].copy()
            self._pending.append(self._submit(slot))
            self._pending.popleft()
        except BrokenExecutor as error:
            codes = [line for line in str(error).splitlines() if "exit codes" in line] or [first_line(error)]
            raise DataError(
                f"A process that makes batches died. {codes[0].rstrip('.')}. If memory ran out, use fewer workers."
            ) from error
        return *self._batches.split(signals), labels

    def close(self) -> None:
        for _, future in self._pending:
            future.cancel()
        self._executor.shutdown()
        self._lifeline.close()

    def _submit(self, slot: int) -> tuple[int, Future[np.ndarray]]:
        return slot, self._executor.submit(_fill, slot, next(self._numbers), self._shard)


class _Inherited:
    """Only multiprocessing's own pickler can hand its shared memory to a process that is starting."""

    def __init__(self, shared: Any) -> None:
        self._shared = shared

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (bytes(ForkingPickler.dumps(self._shared)),)


def _module_folders() -> list[str]:
    """A user's module may have been imported from a folder that is not on Python's path, such as a gin file's."""
    specs = (
        getattr(module, "__dict__", {}).get("__spec__")
        for name, module in sys.modules.copy().items()
        if "." not in name
    )
    files = (Path(spec.origin) for spec in specs if spec and spec.has_location and spec.name != "__main__")
    return list(dict.fromkeys(str(file.parents[file.stem == "__init__"]) for file in files))


def _start(pickled: bytes, folders: list[str], shared: Any, slots: int, lifeline: Connection) -> None:
    # A terminal or a scheduler signals the whole group, and the trainer has to save before its data goes.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    memory.keep_freed_memory()
    sys.path += [folder for folder in folders if folder not in sys.path]
    _worker.update(pickled=pickled, slots=np.frombuffer(shared, np.float32).reshape(slots, -1))


def _end_with_parent(lifeline: Connection) -> None:
    """Only the parent holds the other end, which the system closes however the parent ends."""
    with contextlib.suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(0)


def _fill(slot: int, number: int, shard: tuple[int, int]) -> np.ndarray:
    if "batches" not in _worker:  # Here, an error reaches the parent as itself.
        _worker["batches"] = pickle.loads(_worker["pickled"])
    return _worker["batches"].fill(_worker["slots"][slot], number, shard)
