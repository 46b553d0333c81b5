"""Where a recording's bytes lie: in a file, in memory, or behind a file object."""

import io
import logging
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

from kerasep.errors import AudioError
from kerasep.host.files import PathLike

Readable = PathLike | bytes | bytearray | memoryview | IO[bytes]

_logger = logging.getLogger(__name__)

_MOST_BYTES_IN_MEMORY = 2**24
_CHUNK_BYTES = 2**20


class Source:
    """A recording's bytes, and the name that messages give it. A file object can be opened once, the rest often."""

    def __init__(self, origin: Readable, name: str | None = None) -> None:
        self._origin = origin
        self.path = Path(origin) if isinstance(origin, str | os.PathLike) else None
        self.name = name or str(self.path or _name_of(origin))
        self._said: set[str] = set()

    def open(self) -> BinaryIO:
        """A seekable file that is not empty."""
        try:
            file = self._open_path(self.path) if self.path else self._open_other(self._origin)
        except (OSError, ValueError, EOFError) as error:
            reason = getattr(error, "strerror", None) or str(error).rstrip(".")
            raise AudioError(f"{self.name}: cannot be read: {reason}.") from None
        if not size_of(file):
            file.close()
            raise AudioError(f"{self.name}: is empty (0 bytes).")
        file.seek(0)
        return file

    def warn(self, message: str) -> None:
        """Says each thing once, however often the recording is gone through."""
        if message not in self._said:
            self._said.add(message)
            _logger.warning("%s: %s", self.name, message)

    def _open_path(self, path: Path) -> BinaryIO:
        mode = path.stat().st_mode
        if not stat.S_ISREG(mode):
            kind = "a folder" if stat.S_ISDIR(mode) else "a pipe or a device"
            raise AudioError(f"{self.name}: is {kind}, not an audio file.")
        # A bare descriptor has no name, so neither library can guess from the extension or trip on an encoding.
        return os.fdopen(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0)), "rb", buffering=0)

    def _open_other(self, origin: Any) -> BinaryIO:
        if isinstance(origin, bytes | bytearray | memoryview):
            return io.BytesIO(origin)
        if not hasattr(origin, "read"):
            raise AudioError(f"{self.name}: is not a path, bytes or a file object.")
        if isinstance(origin, io.TextIOBase):
            raise AudioError(f"{self.name}: is open as text. Open it with mode 'rb'.")
        # Decoders seek back and forth, which a socket cannot do and an archive's member does slowly.
        copy = tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY)  # noqa: SIM115
        while chunk := origin.read(_CHUNK_BYTES):
            copy.write(chunk)
        return section(copy, 0, copy.tell(), owned=True)


def size_of(file: IO[bytes]) -> int:
    return file.seek(0, os.SEEK_END)


def read_at(file: IO[bytes], position: int, count: int) -> bytes:
    file.seek(position)
    return file.read(count)


def occurrences(file: BinaryIO, *markers: bytes) -> Iterator[int]:
    """The positions of any of `markers`, in order."""
    for offset in range(0, size_of(file), _CHUNK_BYTES):
        chunk, found = read_at(file, offset, _CHUNK_BYTES + max(map(len, markers))), []
        for marker in markers:
            position = -1
            while 0 <= (position := chunk.find(marker, position + 1)) < _CHUNK_BYTES:
                found.append(offset + position)
        yield from sorted(found)


def section(file: IO[bytes], start: int, stop: int, owned: bool = False) -> BinaryIO:
    """Some of a file's bytes as a file of their own. Closing it closes `file` only if that is `owned`."""
    return cast(BinaryIO, _Section(file, start, stop - start, owned))


class _Section(io.RawIOBase):
    def __init__(self, file: IO[bytes], start: int, size: int, owned: bool) -> None:
        self._file, self._start, self._size, self._owned, self._position = file, start, size, owned, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max((0, self._position, self._size)[whence] + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = min(len(buffer), self._size - self._position)
        data = read_at(self._file, self._start + self._position, count) if count > 0 else b""
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        if self._owned:
            self._file.close()
        super().close()


def _name_of(origin: object) -> str:
    name = getattr(origin, "name", None)
    return name if isinstance(name, str) else f"the {type(origin).__name__} object"
