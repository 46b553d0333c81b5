"""Lets a later run tell its own earlier outputs from a user's files.

The fraction of a second in an output's modification time is set to a checksum of what it was written as. That works
for every format and puts no further file among the outputs. Editing, renaming or copying a file breaks its seal, and
so does a file system with coarse times: the file then counts as the user's, which is the safe side.
"""

import contextlib
import hashlib
import os
import stat
from pathlib import Path

_PERIOD_NS = 10**8
_WINDOWS_STEP_NS = 100


def seal(path: Path, role: str) -> None:
    """Moves the modification time back by less than 0.2 s."""
    with contextlib.suppress(OSError):
        status = path.stat()
        period = status.st_mtime_ns // _PERIOD_NS - 1
        os.utime(path, ns=(status.st_atime_ns, period * _PERIOD_NS + _checksum(role, status.st_size, period)))


def is_sealed(path: Path, role: str) -> bool:
    try:
        status = path.lstat()
    except OSError:
        return False
    period, fraction = divmod(status.st_mtime_ns, _PERIOD_NS)
    expected = _checksum(role, status.st_size, period)
    return stat.S_ISREG(status.st_mode) and fraction in (expected, expected - expected % _WINDOWS_STEP_NS)


def _checksum(role: str, size: int, period: int) -> int:
    digest = hashlib.sha256(os.fsencode(f"{role}\0{size}\0{period}")).digest()
    return int.from_bytes(digest) % (_PERIOD_NS - _WINDOWS_STEP_NS) + _WINDOWS_STEP_NS  # never a round time
