"""The CRC-32 that an export carries in its metadata, against damage in storage or on the way."""

import json
import re
import zlib
from pathlib import Path

from kerasep.errors import ModelError
from kerasep.metadata import Metadata

_FIELD = re.compile(rb'\{"checksum": "([^"]{8})"')
_SAVED_MODEL_FILES = ("saved_model.pb", "variables/variables.*")


def metadata_json(metadata: Metadata, checksum: str = "00000000") -> bytes:
    return json.dumps({"checksum": checksum, **json.loads(metadata.to_json())}).encode()


def stamped(content: bytes) -> bytes:
    """A TFLite file with its checksum, if it has one, brought up to date."""
    field = _FIELD.search(content)
    return content[: field.start(1)] + _of_tflite(content, field) + content[field.end(1) :] if field else content


def check_tflite(content: bytes, origin: object) -> bool:
    """Raises `ModelError` if the file has changed. Returns whether it has a checksum."""
    field = _FIELD.search(content)
    if field and field[1] != _of_tflite(content, field):
        raise _changed(origin)
    return field is not None


def of_saved_model(folder: Path) -> str:
    checksum = 0
    for path in sorted((path for pattern in _SAVED_MODEL_FILES for path in folder.glob(pattern)), key=str):
        checksum = zlib.crc32(path.read_bytes(), checksum)
    return f"{checksum:08x}"


def check_saved_model(folder: Path, stored_metadata: bytes) -> None:
    field = _FIELD.search(stored_metadata)
    if field and field[1] != of_saved_model(folder).encode():
        raise _changed(folder)


def _of_tflite(content: bytes, field: re.Match[bytes]) -> bytes:
    """Of all but the checksum's own digits, since scales and shapes lie outside the weights' buffers."""
    view = memoryview(content)
    return b"%08x" % zlib.crc32(view[field.end(1) :], zlib.crc32(view[: field.start(1)]))


def _changed(origin: object) -> ModelError:
    return ModelError(f"{origin}: is damaged: it does not match its checksum. Copy or export it again.")
