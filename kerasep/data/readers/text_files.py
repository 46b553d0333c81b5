"""The lines of a manifest, which may be gzipped or larger than memory."""

import gzip
import json
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kerasep.errors import DataError, Error
from kerasep.host import files

_READ_WHOLE_BYTES = 2**24
_FOREIGN = {
    r"tfrec(ords?)?": "a TFRecord file",
    r"parquet|arrow": "a Parquet or Arrow table",
    r"tar|tgz|zip|7z|rar|bz2|xz|zst": "an archive",
    r"h5|hdf5|npy|npz|mat|pt|pkl|pickle|mdb": "a file of arrays or objects",
    r"ark": "a Kaldi archive",
    r"ya?ml": "YAML",
}
_REMEDY = "Unpack or export its audio, and give the folder, or a CSV or JSON Lines list of the files."


def foreign_format(name: str) -> str | None:
    """What a file of that name is, if that is a format for data that kerasep does not read."""
    ending = r"(\.gz)?(-\d+(-of-\d+)?)?$"
    return next((kind for suffix, kind in _FOREIGN.items() if re.search(rf"\.({suffix}){ending}", name.lower())), None)


def not_read(path: Path, kind: str) -> DataError:
    return DataError(f"{path}: is {kind}, a format that kerasep does not read. {_REMEDY}")


def lines_of(path: Path) -> Iterator[str]:
    """Without their ends."""
    if kind := foreign_format(path.name):
        raise not_read(path, kind)
    try:
        with path.open("rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
        opened: Any = gzip.open if zipped else open
        with opened(path, "rb") as file:
            if b"\0\0\0\0" in file.read(512) or (zipped and b"\0" in file.read(512)):
                raise not_read(path, "binary data")
        if not zipped and path.stat().st_size < _READ_WHOLE_BYTES:
            yield from files.read_text(path).split("\n")
            return
        with opened(path, "rt", encoding="utf-8-sig") as file:
            yield from (line.rstrip("\n") for line in file)
    except UnicodeDecodeError:
        raise DataError(f"{path}: is not UTF-8 text. Save the file as UTF-8.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    except Error as error:
        raise DataError(str(error)) from None


def first_line(path: Path) -> str:
    return next(filter(None, map(str.strip, lines_of(path))), "")


def json_records(path: Path) -> Iterator[tuple[int, Any]]:
    """Each value of a JSON Lines file with its line, or each element of a JSON list with its place."""
    try:
        number = 0
        if first_line(path).startswith("["):
            yield from enumerate(json.loads("\n".join(lines_of(path))), 1)
            return
        for number, line in enumerate(lines_of(path), 1):
            if line.strip():
                yield number, json.loads(line)
    except (ValueError, RecursionError) as error:
        raise DataError(
            f"{path}, line {number or getattr(error, 'lineno', 1)}: is not JSON: {getattr(error, 'msg', error)}. "
            "Write one whole object on each line."
        ) from None
