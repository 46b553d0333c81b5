"""A pack on disk: one ZIP archive, cut into `FILE`, `FILE.2` and so on, each behind a line that numbers it."""

import hashlib
import re
import shutil
from pathlib import Path
from typing import IO, NamedTuple

from kerasep.errors import DataError
from kerasep.host import files

LINE_BYTES = 128
_VERSION = 1
_MAGIC = b"kerasep pack "
_LINE = re.compile(rb"kerasep pack (\d+) ([0-9a-f]{32}) part (\d+) of (\d+) with (\d+) bytes *\n")
_BLOCK = 1 << 20


class Part(NamedTuple):
    digest: str
    number: int
    parts: int
    size: int


def is_pack(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(_MAGIC)) == _MAGIC
    except OSError:
        return False


def name_of(path: Path, number: int) -> Path:
    return path if number == 1 else path.with_name(f"{path.name}.{number}")


def write(archive: IO[bytes], path: Path, part_bytes: int | None) -> list[Path]:
    """Cuts an archive into files of at most `part_bytes`, in the place of any earlier pack of that name."""
    size = archive.seek(0, 2)
    archive.seek(0)
    digest = hashlib.file_digest(archive, "sha256").hexdigest()[:32]  # type: ignore[call-overload]
    room = part_bytes - LINE_BYTES if part_bytes else size
    paths = [name_of(path, number + 1) for number in range(-(-size // room))]
    for one in paths:
        check_free(one)
    archive.seek(0)
    for number, one in enumerate(paths):
        left = min(room, size - number * room)
        line = f"kerasep pack {_VERSION} {digest} part {number + 1} of {len(paths)} with {left} bytes"
        with files.atomic(one) as partial, partial.open("wb") as file:
            file.write(f"{line:<{LINE_BYTES - 1}}\n".encode())
            while left:
                left -= file.write(archive.read(min(left, _BLOCK)))
    stale = len(paths) + 1
    while is_pack(name_of(path, stale)):
        name_of(path, stale).unlink()
        stale += 1
    return paths


def check_free(path: Path) -> None:
    if path.exists() and not is_pack(path):
        raise DataError(f"{path}: exists and is no pack, so it is not replaced. Choose another name for --pack.")


def first_part(path: Path) -> Part:
    if (part := _part(path)).number != 1:
        raise DataError(f"{path}: is part {part.number} of a pack. Give the first, whose name has no number.")
    return part


def join(path: Path, archive: IO[bytes]) -> None:
    first = first_part(path)
    for number in range(1, first.parts + 1):
        one = name_of(path, number)
        if not one.is_file():
            raise DataError(f"{one}: is missing. The pack has {first.parts} parts: keep them in one folder.")
        part = _part(one)
        if (part.digest, part.number) != (first.digest, number):
            raise DataError(f"{one}: is not part {number} of the same pack as {path.name}. Copy them all again.")
        if one.stat().st_size != LINE_BYTES + part.size:
            raise DataError(
                f"{one}: has {one.stat().st_size:,} of its {LINE_BYTES + part.size:,} bytes. Copy it again."
            )
        with one.open("rb") as file:
            file.seek(LINE_BYTES)
            shutil.copyfileobj(file, archive, _BLOCK)


def _part(path: Path) -> Part:
    with path.open("rb") as file:
        line = _LINE.fullmatch(file.read(LINE_BYTES))
    if not line or int(line[1]) != _VERSION:
        raise DataError(f"{path}: is damaged, or is a pack of a newer kerasep. Copy it again, or upgrade.")
    return Part(line[2].decode(), *map(int, line.groups()[2:]))
