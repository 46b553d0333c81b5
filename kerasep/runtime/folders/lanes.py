"""Separates several recordings at once. An interpreter for each keeps the cores busier than one for all does."""

import collections
import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from kerasep.runtime.backends.backend import Backend
from kerasep.runtime.backends.litert import LiteBackend

Item = TypeVar("Item")
Result = TypeVar("Result")


class Lanes(Backend):
    """A TFLite file that gives each thread an interpreter. The file's threads are shared out among the work left."""

    def __init__(self, file: LiteBackend) -> None:
        self._file, self.name, self.metadata, self.signatures = file, file.name, file.metadata, file.signatures
        self._own, self._stopping = threading.local(), threading.Event()
        self._unfinished: collections.deque[object] = collections.deque()

    def run(self, signature: str, **arrays: np.ndarray) -> dict[str, np.ndarray]:
        if self._stopping.is_set():
            raise KeyboardInterrupt
        threads = max(self._file.threads // max(len(self._unfinished), 1), 1)
        if getattr(self._own, "file", None) is None or self._own.file.threads != threads:
            self._own.file = self._file if threads == self._file.threads else self._file.with_threads(threads)
        return self._own.file.run(signature, **arrays)

    def input_shape(self, signature: str, name: str) -> tuple[int | None, ...]:
        return self._file.input_shape(signature, name)

    @contextlib.contextmanager
    def working(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[list[Callable[[], Result]]]:
        """Yields a call for each item that waits for its result. When the block ends, lanes stop as after Ctrl-C."""
        self._unfinished.extend(items)
        executor = ThreadPoolExecutor(self._file.threads)

        def counted(item: Item) -> Result:
            try:
                return work(item)
            finally:
                self._unfinished.pop()

        try:
            yield [executor.submit(counted, item).result for item in items]
        finally:
            self._stopping.set()
            executor.shutdown(cancel_futures=True)
