"""Bounds the wait for other workers. TensorFlow's own timeout parks a thread for each collective until it is due."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator

_LOOKS_IN_A_TIMEOUT = 20


class Watchdog:
    """Calls `give_up` once, from its one thread, if a watched block outlasts `seconds`."""

    def __init__(self, seconds: float, give_up: Callable[[], None]) -> None:
        self.seconds = seconds
        self.fired = False
        self._give_up = give_up
        self._deadline = math.inf
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()

    @contextlib.contextmanager
    def watching(self, own_seconds: float = 0.0) -> Iterator[None]:
        """`own_seconds` is allowed on top, for the block's own work."""
        self._deadline = time.monotonic() + self.seconds + own_seconds
        try:
            yield
        finally:
            self._deadline = math.inf

    def _watch(self) -> None:
        while time.monotonic() < self._deadline:
            time.sleep(self.seconds / _LOOKS_IN_A_TIMEOUT)
        self.fired = True
        self._give_up()
