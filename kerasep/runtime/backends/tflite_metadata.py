"""Finds kerasep's entry in a TFLite file. LiteRT's generated schema would double the time to start."""

import struct

from kerasep.errors import ModelError
from kerasep.metadata import METADATA_NAME, Metadata

# Field numbers in TFLite's schema.fbs.
_MODEL_BUFFERS, _MODEL_METADATA = 4, 6
_METADATA_NAME, _METADATA_BUFFER = 0, 1
_BUFFER_DATA, _BUFFER_OFFSET, _BUFFER_SIZE = 0, 1, 2


def parse(content: bytes, origin: object) -> Metadata:
    """Returns the metadata in a TFLite file's bytes. `origin` names the file in errors."""
    if content[4:8] != b"TFL3":
        raise ModelError(f"{origin}: is not a TFLite file, or is damaged.")
    try:
        model = _Table(content, 0)
        for index in range(model.length(_MODEL_METADATA)):
            entry = model.element(_MODEL_METADATA, index)
            if entry.bytes(_METADATA_NAME) == METADATA_NAME.encode():
                buffer = model.element(_MODEL_BUFFERS, entry.number(_METADATA_BUFFER, "<I"))
                start, size = buffer.number(_BUFFER_OFFSET, "<Q"), buffer.number(_BUFFER_SIZE, "<Q")
                return Metadata.from_json(buffer.bytes(_BUFFER_DATA) or content[start : start + size], origin)
    except struct.error:
        raise ModelError(f"{origin}: is damaged or cut off. Copy or export it again.") from None
    raise ModelError(f"{origin}: has no kerasep metadata. Write it with `kerasep export`.")


class _Table:
    """The FlatBuffers table that the offset at `pointer` leads to."""

    def __init__(self, content: bytes, pointer: int) -> None:
        self._content = content
        self._start = pointer + self._read("<I", pointer)

    def number(self, field: int, layout: str) -> int:
        position = self._field(field)
        return self._read(layout, position) if position else 0

    def length(self, field: int) -> int:
        return self._vector(field)[1]

    def element(self, field: int, index: int) -> "_Table":
        return _Table(self._content, self._vector(field)[0] + 4 * index)

    def bytes(self, field: int) -> bytes:
        start, length = self._vector(field)
        return self._content[start : start + length]

    def _vector(self, field: int) -> tuple[int, int]:
        if not (position := self._field(field)):
            return 0, 0
        position += self._read("<I", position)
        return position + 4, self._read("<I", position)

    def _field(self, field: int) -> int:
        layout = self._start - self._read("<i", self._start)
        offset = self._read("<H", layout + 4 + 2 * field) if 4 + 2 * field < self._read("<H", layout) else 0
        return offset and self._start + offset

    def _read(self, layout: str, position: int) -> int:
        return struct.unpack_from(layout, self._content, position)[0]
