"""Writing WAV files block by block.

libsndfile would need to know beforehand whether one outgrows 4 GiB, stamps the time into float files, and hides why a
write failed.
"""

import contextlib
import re
import struct
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from kerasep.audio import speakers
from kerasep.audio.encoding.formats import Encoding

_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_CODECS = {  # the format's tag, and the bytes in a sample
    "pcm_u8": (_INTEGER, 1),
    "pcm_s16le": (_INTEGER, 2),
    "pcm_s24le": (_INTEGER, 3),
    "pcm_s32le": (_INTEGER, 4),
    "pcm_f32le": (_FLOAT, 4),
    "pcm_f64le": (_FLOAT, 8),
}
_REST_OF_GUID = bytes.fromhex("000000001000800000aa00389b71")
_MAX_RIFF_BYTES = 2**32 - 1
_SIZES = struct.Struct("<QQQI")
_BEXT = struct.Struct("<338xQ256x")  # with nothing but the time reference
_INFO_NAMES = {
    **{"title": b"INAM", "artist": b"IART", "album": b"IPRD", "genre": b"IGNR", "track": b"IPRT", "date": b"ICRD"},
    **{"copyright": b"ICOP", "language": b"ILNG", "comment": b"ICMT"},
}


def writes(encoding: Encoding) -> bool:
    return encoding.container == "wav" and encoding.codec in _CODECS


def write(path: Path, encoding: Encoding, blocks: Iterable[np.ndarray]) -> None:
    with contextlib.closing(WavWriter(path, encoding)) as writer:
        for block in blocks:
            writer.write(block)


class WavWriter:
    """Appends float32 blocks to a WAV file, which becomes RF64 if it outgrows 4 GiB."""

    def __init__(self, path: Path, encoding: Encoding) -> None:
        self._encoding, self._samples = encoding, 0
        self._tag, self._width = _CODECS[encoding.codec]
        self._file = path.open("wb")
        self._file.write(self._header())

    def write(self, block: np.ndarray) -> None:
        self._file.write(self._encoded(block).data)
        self._samples += len(block)

    def close(self) -> None:
        with self._file:
            self._file.write(bytes(self._data_bytes % 2))
            self._file.seek(0)
            self._file.write(self._header())

    @property
    def _data_bytes(self) -> int:
        return self._samples * self._width * self._encoding.channels

    def _encoded(self, block: np.ndarray) -> np.ndarray:
        if self._tag == _FLOAT:
            return np.ascontiguousarray(block, f"<f{self._width}")
        full_scale = 2.0 ** (8 * self._width - 1)
        steps = np.clip(np.rint(block.astype(np.float64) * full_scale), -full_scale, full_scale - 1)
        words = (steps + 128 if self._width == 1 else steps).astype("<i4", order="C")
        return np.ascontiguousarray(words.view(np.uint8).reshape(-1, 4)[:, : self._width])

    def _header(self) -> bytes:
        chunks = [(b"fmt ", self._layout())]
        if self._tag == _FLOAT:
            chunks.append((b"fact", struct.pack("<I", min(self._samples, 0xFFFFFFFF))))
        middle = b"".join(_chunk(*chunk) for chunk in (*chunks, *_tag_chunks(self._encoding.labels.tags)))
        data_bytes = self._data_bytes
        riff_bytes = 20 + _SIZES.size + len(middle) + data_bytes + data_bytes % 2
        kind, reserve = b"RIFF", _chunk(b"JUNK", bytes(_SIZES.size))
        if riff_bytes > _MAX_RIFF_BYTES:
            kind, reserve = b"RF64", _chunk(b"ds64", _SIZES.pack(riff_bytes, data_bytes, self._samples, 0))
            riff_bytes = data_bytes = 0xFFFFFFFF
        start, end = struct.pack("<4sI4s", kind, riff_bytes, b"WAVE"), struct.pack("<4sI", b"data", data_bytes)
        return start + reserve + middle + end

    def _layout(self) -> bytes:
        channels, rate, mask = self._encoding.channels, self._encoding.sample_rate, self._encoding.labels.channel_mask
        frame_bytes, bits = self._width * channels, 8 * self._width
        common = struct.pack("<HIIHH", channels, rate, rate * frame_bytes, frame_bytes, bits)
        if mask in (0, speakers.USUAL_MASKS.get(channels)):  # more programs read the plain header
            return struct.pack("<H", self._tag) + common + bytes(2 if self._tag == _FLOAT else 0)
        return struct.pack("<H", _EXTENSIBLE) + common + struct.pack("<HHIH", 22, bits, mask, self._tag) + _REST_OF_GUID


def _tag_chunks(tags: Mapping[str, str]) -> Iterator[tuple[bytes, bytes]]:
    if re.fullmatch(r"[0-9]{1,19}", start := tags.get("time_reference", "")):
        yield b"bext", _BEXT.pack(int(start))
    if texts := [_chunk(name, tags[tag].encode() + b"\0") for tag, name in _INFO_NAMES.items() if tag in tags]:
        yield b"LIST", b"INFO" + b"".join(texts)


def _chunk(name: bytes, content: bytes) -> bytes:
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)
