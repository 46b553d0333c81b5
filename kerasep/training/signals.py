"""Lets a run save before a signal ends it."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

from kerasep.errors import TrainingError


class StoppedError(TrainingError):
    """A signal ended the run before its limits did. `status` is what a shell gives a process that it ends."""

    def __init__(self, number: int, step: int) -> None:
        name = signal.Signals(number).name
        super().__init__(f"interrupted by {name} at step {step}, and saved. The same command resumes the run.")
        self.status = 128 + number


class Signalled:
    number = 0


@contextlib.contextmanager
def catching_signals() -> Iterator[Signalled]:
    """Turns SIGTERM and Ctrl-C into a request to stop after this step. A second Ctrl-C stops at once."""
    signalled = Signalled()

    def note(number: int, _: Any) -> None:
        if signalled.number == number == signal.SIGINT:
            raise KeyboardInterrupt
        signalled.number = number

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield signalled
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
