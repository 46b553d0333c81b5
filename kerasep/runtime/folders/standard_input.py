"""A recording on standard input, kept in a temporary file because it is gone through more than once."""

import contextlib
import io
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from kerasep.errors import AudioError, SettingError
from kerasep.runtime.folders.placing import identity


@contextlib.contextmanager
def spooled() -> Iterator[Path]:
    if sys.stdin is None or sys.stdin.isatty():
        raise SettingError("- reads standard input. Pipe a file in, or raw PCM with --stream.")
    with tempfile.TemporaryDirectory(prefix="kerasep-") as folder:
        path = Path(folder) / "stdin"
        try:
            with path.open("wb") as file:
                shutil.copyfileobj(sys.stdin.buffer, file)
        except OSError as error:
            raise AudioError(f"standard input: cannot be copied to {folder}: {error.strerror}.") from None
        yield path


def redirected_file() -> object:
    """The `identity` of what the shell has opened as standard input."""
    try:
        return identity(sys.stdin.fileno())
    except io.UnsupportedOperation:
        return None
