"""Worker processes, which loky starts afresh: they import neither the user's script nor a back end."""

import collections
import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from kerasep.errors import DataError, first_line
from kerasep.host import memory

Result = TypeVar("Result")


def mapped(
    function: Callable[..., Result],
    calls: Iterable[tuple[Any, ...]],
    *,
    workers: int | None = None,
    ahead: int | None = None,
    start: tuple[Any, ...] = (),
) -> Generator[Result, None, None]:
    """`function(*arguments)` for each of `calls`, in order. The workers end when the generator or this process does.

    Args:
        function: What the workers run.
        calls: A call begins only once the result that is `ahead` places before it has been taken and used.
        workers: By default, one for each core.
        ahead: By default, four for each worker.
        start: A function and its arguments, which each worker calls first.
    """
    import loky

    workers = workers or loky.cpu_count()
    lifeline, held_end = multiprocessing.Pipe(duplex=False)
    executor = loky.ProcessPoolExecutor(
        workers, initializer=_start, initargs=(lifeline, *start), env={"PYTHONSAFEPATH": "1"}
    )
    pending: collections.deque[Future[Result]] = collections.deque()
    with held_end, executor, _explaining_deaths():
        try:
            for arguments in calls:
                pending.append(executor.submit(function, *arguments))
                if len(pending) >= (ahead or 4 * workers):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()


@contextlib.contextmanager
def _explaining_deaths() -> Iterator[None]:
    try:
        yield
    except BrokenExecutor as error:
        codes = [line for line in str(error).splitlines() if "exit codes" in line] or [first_line(error)]
        raise DataError(
            f"A process that prepares data died. {codes[0].rstrip('.')}. If memory ran out, use fewer workers."
        ) from error


def _start(lifeline: Connection, function: Callable[..., None] | None = None, *arguments: Any) -> None:
    # A terminal or a scheduler signals the whole group, and a trainer has to save before its data goes.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    memory.keep_freed_memory()
    if function:
        function(*arguments)


def _end_with_parent(lifeline: Connection) -> None:
    """Only the parent holds the other end, which the system closes however the parent ends."""
    with contextlib.suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(0)
