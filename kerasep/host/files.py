"""Writing files so that none is ever half-written, and reading text however it was saved."""

import codecs
import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from kerasep.errors import Error

PathLike = str | os.PathLike[str]

PARTIAL_PREFIX = ".partial-"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yields a temporary name for a file or a new folder, and renames it to `path` if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(4)}{path.suffix[:16]}")
    try:
        with naming(path, instead_of=partial):
            yield partial
            partial.replace(path)
    finally:
        remove(partial)


@contextlib.contextmanager
def naming(path: PathLike, instead_of: Path | None = None) -> Iterator[None]:
    """Puts `path` into an `OSError` that names no file, as that of a full disk does, or only a temporary one."""
    try:
        yield
    except OSError as error:
        temporary = instead_of and any(instead_of.name in str(name) for name in (error.filename, error.filename2))
        if error.filename is not None and not temporary:
            raise
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    except Exception as error:
        # TensorFlow and HDF5 pass the system's words on in errors of their own.
        full = next((number for number in _NO_ROOM if os.strerror(number) in str(error)), None)
        if full is None or isinstance(error, Error):
            raise
        raise OSError(full, os.strerror(full), os.fspath(path)) from error


def remove(path: Path) -> None:
    """Deletes a file or folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Writes UTF-8 text atomically."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def read_text(path: PathLike) -> str:
    """Reads UTF-8, UTF-16 or UTF-32 text with any line ends. A legacy code page is ambiguous, so it is an error."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise Error(f"{path}: cannot be read: {error.strerror}.") from None
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise Error(f"{path}, line {line}: is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def cache_dir() -> Path:
    """The folder for corpus indexes and decoded audio: `$KERASEP_CACHE`, or `kerasep` in the user's cache."""
    if chosen := os.environ.get("KERASEP_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kerasep"
