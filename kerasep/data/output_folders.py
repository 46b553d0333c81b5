"""For the scripts that write data sets."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from kerasep.errors import DataError
from kerasep.host import files


@contextlib.contextmanager
def new_folder(path: files.PathLike) -> Iterator[Path]:
    """Yields a folder to fill, which appears at `path` only when it is complete."""
    path = Path(path).absolute()
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        raise DataError(f"{path}: exists and is not an empty folder. Remove it, or choose another --output.")
    with files.atomic(path) as partial:
        partial.mkdir()
        yield partial
