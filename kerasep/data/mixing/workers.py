"""Batches from worker processes, through shared memory.

Through a pipe, the copying would hold back all but a few workers, and one that was killed in mid-message would leave
its reader waiting for ever.
"""

import contextlib
import ctypes
import itertools
import multiprocessing
import pickle
import sys
from collections.abc import Iterator
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kerasep.data import processes

if TYPE_CHECKING:
    from kerasep.data.mixing.batches import Batch, Batches

_worker: dict[str, Any] = {}


def from_workers(
    batches: "Batches", pickled: bytes, start: int, shard: tuple[int, int], count: int
) -> Iterator["Batch"]:
    """Yields `batches.batch(number, shard)` for each number from `start` on."""
    ahead = count + max(2, count // 2)  # The spare ones keep the others busy while the oldest batch is slow.
    shared: Any = multiprocessing.RawArray(ctypes.c_float, ahead * batches.values(shard))
    slots = np.frombuffer(shared, np.float32).reshape(ahead, -1)
    calls = ((number % ahead, number, shard) for number in itertools.count(start))
    setup = (_start, pickled, _module_folders(), _Inherited(shared), ahead)
    with contextlib.closing(processes.mapped(_fill, calls, workers=count, ahead=ahead, start=setup)) as filled:
        for number, labels in enumerate(filled, start):
            yield *batches.split(slots[number % ahead].copy()), labels


class _Inherited:
    """Only multiprocessing's own pickler can hand its shared memory to a process that is starting."""

    def __init__(self, shared: Any) -> None:
        self._shared = shared

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (bytes(ForkingPickler.dumps(self._shared)),)


def _module_folders() -> list[str]:
    """A user's module may have been imported from a folder that is not on Python's path, such as a gin file's."""
    modules = (module for name, module in sys.modules.copy().items() if "." not in name and name != "__main__")
    specs = (getattr(module, "__dict__", {}).get("__spec__") for module in modules)
    files = (Path(spec.origin) for spec in specs if spec and spec.has_location)
    return list(dict.fromkeys(str(file.parents[file.stem == "__init__"]) for file in files))


def _start(pickled: bytes, folders: list[str], shared: Any, slots: int) -> None:
    sys.path += [folder for folder in folders if folder not in sys.path]
    _worker.update(pickled=pickled, slots=np.frombuffer(shared, np.float32).reshape(slots, -1))


def _fill(slot: int, number: int, shard: tuple[int, int]) -> np.ndarray:
    if "batches" not in _worker:  # Here, an error reaches the parent as itself.
        _worker["batches"] = pickle.loads(_worker["pickled"])
    return _worker["batches"].fill(_worker["slots"][slot], number, shard)
