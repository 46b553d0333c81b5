"""Tells whether libsndfile would play an Ogg file rightly.

It takes no notice of gaps or of further tracks, and leaves surround channels in Vorbis's order. FFmpeg cannot be asked:
the lengths that it gives a clean file's Vorbis packets can fall short of the sound by tenths of a second.
"""

from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

from kerasep.audio.source import read_at

_OPUS_RATES = (8000, 12000, 16000, 24000, 48000)
# The samples at 48 kHz in a frame of each configuration: SILK, hybrid, CELT.
_OPUS_FRAMES = (480, 960, 1920, 2880) * 3 + (480, 960) * 2 + (120, 240, 480, 960) * 4
_PACKET_HEAD_BYTES = 30


class _Page(NamedTuple):
    serial: bytes
    granule: int
    last: bool
    packets: list[bytes]  # the first bytes of those that end on it


def opus_rate(head: bytes) -> int | None:
    """The rate at which libsndfile would decode Ogg Opus: the lowest that holds what was encoded."""
    if not head.startswith(b"OggS") or head[28:36] != b"OpusHead":
        return None
    original = int.from_bytes(head[40:44], "little") or 48000
    return next((rate for rate in _OPUS_RATES if rate >= original), 48000)


def is_only_headers(file: BinaryIO) -> bool:
    """Whether it is a link of a capture that broke off before any sound."""
    return read_at(file, 0, 4) in (b"OggS", b"") and all(page.granule <= 0 for page in _pages(file))


def is_plain(file: BinaryIO) -> bool:
    """Whether it is one mono or stereo track of Opus or Vorbis, whose pages state the times that its packets give."""
    pages = _pages(file)
    first = next(pages, None)
    head = first.packets[0].ljust(_PACKET_HEAD_BYTES, b"\0") if first and first.packets else b""
    samples_in: Callable[[bytes], int]
    if head.startswith(b"OpusHead") and head[9] <= 2:
        headers_left, samples_in = 1, _opus_samples
    elif head.startswith(b"\x01vorbis") and head[11] <= 2:
        headers_left, samples_in = 2, vorbis_counter(head[28])
    else:
        return False
    position = None
    for page in pages:
        if first and page.serial != first.serial:
            return False
        sound, headers_left = page.packets[headers_left:], max(headers_left - len(page.packets), 0)
        if not sound:
            continue
        samples = sum(map(samples_in, filter(None, sound)))
        if position is not None:
            surplus = position + samples - page.granule
            if surplus < 0 or (surplus and not page.last):  # the last page cuts off the encoder's padding
                return False
        position = page.granule
    return True


def _pages(file: BinaryIO) -> Iterator[_Page]:
    position, unfinished = 0, None
    while len(header := read_at(file, position, 27)) == 27:
        if not header.startswith(b"OggS"):
            skipped = read_at(file, position, 2**17).find(b"OggS")
            if skipped < 0:
                return
            position, unfinished = position + skipped, None
            continue
        table = file.read(header[26])
        body, offset, packets = file.read(sum(table)), 0, []
        for size in table:
            if unfinished is None:
                unfinished = body[offset : offset + min(size, _PACKET_HEAD_BYTES)]
            offset += size
            if size < 255:
                packets.append(unfinished)
                unfinished = None
        position += 27 + len(table) + offset
        yield _Page(header[14:18], int.from_bytes(header[6:14], "little", signed=True), bool(header[5] & 4), packets)


def _opus_samples(packet: bytes) -> int:
    frames = (1, 2, 2, packet[1] & 63 if len(packet) > 1 else 0)[packet[0] & 3]
    return frames * _OPUS_FRAMES[packet[0] >> 3]


def vorbis_counter(exponents: int) -> Callable[[bytes], int]:
    """Counts the samples of each packet in turn, given the header's byte of block sizes.

    It assumes libvorbis's two modes, short and long. A file with others seems to have gaps, and goes to FFmpeg.
    """
    sizes, previous = (1 << (exponents & 15), 1 << (exponents >> 4)), 0

    def samples_in(packet: bytes) -> int:
        nonlocal previous
        before, previous = previous, sizes[packet[0] >> 1 & 1]
        return (before + previous) // 4

    return samples_in
