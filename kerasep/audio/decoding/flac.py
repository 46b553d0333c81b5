"""Tells a FLAC file that was trimmed between frames from one that was cut off anywhere."""

import functools
import itertools
import re
from typing import BinaryIO

from kerasep.audio.source import read_at, size_of

_FRAME_START = re.compile(rb"\xff[\xf8\xf9][\x10-\xff]")
_MOST_FRAME_BYTES = 2**18
_MOST_CANDIDATES = 16
_MOST_METADATA_BLOCKS = 1000
_LONGEST_SECONDS = 7 * 24 * 3600  # a header that states more is damaged, and was never true
_ID3V1_BYTES = 128


def header_is_stale(file: BinaryIO) -> bool:
    """Whether its frames are whole, but start or end elsewhere than its header states."""
    head = read_at(file, 0, 26)
    block_size, rate = int.from_bytes(head[10:12]), int.from_bytes(head[18:21]) >> 4
    stated = int.from_bytes(head[21:26]) % 2**36
    if not 0 < stated <= _LONGEST_SECONDS * rate:
        return False
    frames_start = _end_of_metadata(file)
    first = read_at(file, frames_start, 16)
    starts_late = bool(_FRAME_START.match(first)) and _span(first, block_size)[0] > 0
    tail_bytes = int.from_bytes(head[15:18]) or _MOST_FRAME_BYTES
    tail = read_at(file, max(size_of(file) - tail_bytes - _ID3V1_BYTES, frames_start), tail_bytes + _ID3V1_BYTES)
    if tail[-_ID3V1_BYTES:].startswith(b"TAG"):
        tail = tail[:-_ID3V1_BYTES]
    # Sound can look like the start of a frame, so the last frame is the one whose checksum closes the file.
    for candidate in itertools.islice(reversed(list(_FRAME_START.finditer(tail))), _MOST_CANDIDATES):
        frame = tail[candidate.start() :]
        if not starts_late and _span(frame, block_size)[1] == stated:
            return False
        if not _checksum(frame):
            return True
    return False


def _end_of_metadata(file: BinaryIO) -> int:
    position = 4
    for _ in range(_MOST_METADATA_BLOCKS):
        header = read_at(file, position, 4)
        position += 4 + int.from_bytes(header[1:])
        if not header or header[0] & 0x80:
            break
    return position


def _span(frame: bytes, block_size: int) -> tuple[int, int]:
    """The first sample of a frame, and that of the next."""
    header = frame[:16].ljust(16, b"\0")
    leading_ones = 8 - (header[4] ^ 0xFF).bit_length()  # the number is coded as in UTF-8
    number, end = header[4] & (0x7F >> leading_ones), 4 + max(leading_ones, 1)
    for byte in header[5:end]:
        number = number << 6 | byte & 63
    code = header[2] >> 4
    if code in (6, 7):
        samples = int.from_bytes(header[end : end + code - 5]) + 1
    else:
        samples = 192 if code == 1 else 144 << code if code < 6 else 1 << code
    start = number if header[1] & 1 else number * block_size
    return start, start + samples


def _checksum(data: bytes) -> int:
    """FLAC's CRC-16, which is zero over a whole frame."""
    table, value = _checksum_table(), 0
    for byte in data:
        value = (value & 0xFF) << 8 ^ table[value >> 8 ^ byte]
    return value


@functools.cache
def _checksum_table() -> list[int]:
    table = [byte << 8 for byte in range(256)]
    for _ in range(8):
        table = [value << 1 ^ (0x18005 if value & 0x8000 else 0) for value in table]
    return table
