"""Compares the length that a file's header states with the bytes that are there.

The decoders silently read whichever is shorter, which hides a cut-off copy and loses the tail of a recording whose
header was never brought up to date.
"""

import re
import struct
from collections.abc import Iterator
from typing import BinaryIO

from kerasep.audio.source import Source, read_at, size_of
from kerasep.errors import AudioError

# What SoX, GStreamer, arecord, FFmpeg and others state when they write to a pipe. Some take off a header or a frame.
_PLACEHOLDERS, _PLACEHOLDER_SLACK = (0x7F000008, 0x7FFF0000, 0x7FFFF000, 2**31 - 1, 2**31, 2**32 - 1), 512
_SLACK = 64  # some writers count the header into the size of the samples
_MAX_CHUNKS = 1000
# For the start of each format, what leads up to the size that it states, and how that is packed.
_STATED_SIZES = {
    b".snd": (rb"^.{8}", ">I"),
    b"riff": (rb"data\xf3\xac\xd3\x11.{8}", "<Q"),
    b"RIFF": (rb"^RIFF(?=.{4}AVI )", "<I"),
    b"caff": (rb"data(?=.{8}\0\0\0)", ">Q"),
    b"0&\xb2u": (rb"\xa1\xdc\xab\x8c\x47\xa9\xcf\x11.{32}", "<Q"),
    b"FLV\x01": (rb"\0\x08filesize\0", ">d"),
}
_MATROSKA, _SEGMENT = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"
_CHUNK_NAME = re.compile(rb"[ -~]{4}")


def truncated(name: str, detail: str) -> AudioError:
    return AudioError(
        f"{name}: is truncated or damaged: {detail}. Copy it again, or keep what is left with `ffmpeg -i IN OUT.wav`."
    )


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def is_bare_wav(file: BinaryIO) -> bool:
    """Whether this is a WAV file with no tags and no channel mask."""
    return is_wav(read_at(file, 0, 12)) and all(
        name in (b"data", b"fact", b"JUNK", b"PEAK") or (name == b"fmt " and size <= 18)
        for name, _, size in _chunks(file, "<")
    )


def id3_bytes(head: bytes) -> int:
    """The size of the ID3v2 tag that starts here, or 0."""
    if not re.match(rb"ID3[\x02-\x04]\0.[\0-\x7f]{4}", head, re.DOTALL):
        return 0
    return (20 if head[5] & 0x10 else 10) + sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:10])))


def length_is_unfilled(file: BinaryIO, source: Source) -> bool:
    """Whether this is a WAV file with samples beyond its stated length. Raises if the file is cut short."""
    size, head = size_of(file), read_at(file, 0, 8192)
    extent = _extent(file, head)
    if extent is None:
        return False
    start, stated = extent
    present = size - start
    if present + _SLACK < stated < 2**62 and stated not in _PLACEHOLDERS:
        detail = f"its header states {stated:,} bytes of sound and it has {max(present, 0):,}"
        if not any(0 < placeholder - stated <= _PLACEHOLDER_SLACK for placeholder in _PLACEHOLDERS):
            raise truncated(source.name, detail)
        source.warn(f"{detail}, as when it was written to a pipe. If it was not, it is cut off.")
    if not is_wav(head) or stated >= present:
        return False
    return stated == 0 or (present - stated > 4096 and not _chunk_or_tag_at(file, start + stated, size))


def _extent(file: BinaryIO, head: bytes) -> tuple[int, int] | None:
    """Where the samples start, and their stated size in bytes."""
    if head.startswith(b"OggS"):
        return (0, sum(page)) if (page := last_ogg_page(file)) else None
    if is_wav(head) or (head[:4] == b"FORM" and head[8:11] == b"AIF"):
        for name, start, size in _chunks(file, "<" if is_wav(head) else ">"):
            if name in (b"data", b"SSND"):
                in_ds64 = head[12:16] == b"ds64" and size == 0xFFFFFFFF
                return start, int.from_bytes(head[28:36], "little") if in_ds64 else size
    if head.startswith(b"NIST_1A") and b"embedded" not in head[:1024]:
        fields = dict(re.findall(rb"(\w+) -i (\d{1,18})", head[:1024]))
        count, width = int(fields.get(b"sample_count", 0)), int(fields.get(b"sample_n_bytes", 1))
        return 1024, count * width * int(fields.get(b"channel_count", 1))
    if head[:4] in _STATED_SIZES:
        lead, packing = _STATED_SIZES[head[:4]]
        found = re.search(lead, head[:-8], re.DOTALL)
        stated = struct.unpack_from(packing, head, found.end())[0] if found else 0
        return (0, int(stated)) if 0 < stated < 2**62 else None
    if head.startswith(_MATROSKA) and 0 < (start := head.find(_SEGMENT) + 4) - 4 < len(head) - 12:
        width = 9 - head[start].bit_length()  # told by the leading zeros. All ones after them stand for "unknown"
        stated = int.from_bytes(head[start : start + width]) % 2 ** (7 * width)
        return None if stated == 2 ** (7 * width) - 1 else (start + width, stated)
    return _mp3_extent(file, head)


def _mp3_extent(file: BinaryIO, head: bytes) -> tuple[int, int] | None:
    """What the Xing frame states. Encoders differ on whether it counts the ID3 tag, so the tag is taken as sound."""
    head = read_at(file, id3_bytes(head), 64)
    xing = re.match(rb"\xff.{12,37}?(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f].{4}(.{4})", head, re.DOTALL)
    return (0, int(0.98 * int.from_bytes(xing[1], "big"))) if xing else None  # editors leave it slightly stale


def last_ogg_page(file: BinaryIO) -> tuple[int, int] | None:
    """Where it starts, and its stated size."""
    offset = max(size_of(file) - 2**16, 0)
    tail = read_at(file, offset, 2**16)
    start = tail.rfind(b"OggS\0")
    return None if start < 0 else (offset + start, ogg_page_bytes(tail[start:]))


def ogg_page_bytes(page: bytes) -> int:
    segments = page[26] if len(page) > 26 else 0
    return 27 + segments + sum(page[27 : 27 + segments])


def _chunks(file: BinaryIO, byte_order: str) -> Iterator[tuple[bytes, int, int]]:
    """The name, start and stated size of each chunk of a WAV or AIFF file."""
    position = 12
    for _ in range(_MAX_CHUNKS):
        file.seek(position)
        if len(header := file.read(8)) < 8:
            return
        name, size = struct.unpack(f"{byte_order}4sI", header)
        yield name, position + 8, size
        position += 8 + size + size % 2


def _chunk_or_tag_at(file: BinaryIO, position: int, file_size: int) -> bool:
    """Whether something other than samples starts here. Zeros count: they are padding."""
    file.seek(position)
    following = file.read(4096)
    for header in (following[:8], following[1:9]):
        fits = position + int.from_bytes(header[4:], "little") <= file_size
        if header.startswith((b"ID3", b"TAG", b"APETAGEX")) or (_CHUNK_NAME.match(header) and fits):
            return True
    file.seek(max(position, file_size - 4096))
    return not any(following) and not any(file.read(4096))
