"""Spares the time that the allocator and the garbage collector would take from TensorFlow."""

import contextlib
import ctypes
import gc
import os
import platform
from collections.abc import Iterator

POOLING_VARIABLE = "TF_CPU_ALLOCATOR_USE_BFC"
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8
_MEGABYTE = 2**20
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@contextlib.contextmanager
def collecting_rarely() -> Iterator[None]:
    """Importing and tracing make millions of lasting objects. Searching them for garbage took a fifth of the time."""
    before = gc.get_threshold()
    gc.set_threshold(before[0] and _OBJECTS_BETWEEN_COLLECTIONS, *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)


def keep_freed_memory() -> None:
    """Makes this process reuse the memory that it frees, which speeds up training on a CPU.

    Page faults on fresh buffers can cost a step more than its arithmetic. This sets `TF_CPU_ALLOCATOR_USE_BFC=true`,
    so that TensorFlow pools its tensors, and tells glibc to keep freed memory. Call it before TensorFlow's first
    operation. It cannot be undone, and gives way to that variable and to any `MALLOC_*` one that is set.
    """
    os.environ.setdefault(POOLING_VARIABLE, "true")
    if platform.libc_ver()[0] != "glibc" or any(name.startswith("MALLOC_") for name in os.environ):
        return
    libc = ctypes.CDLL(None)
    # Only the main arena can hold large blocks. Threads that have an arena already keep theirs, so call this early.
    libc.mallopt(_ARENA_MAX, 1)
    for setting, megabytes in ((_MMAP_THRESHOLD, 1024), (_TOP_PAD, 64), (_TRIM_THRESHOLD, 2000)):
        libc.mallopt(setting, megabytes * _MEGABYTE)
