"""Finds the seams of a file that is several files end to end, as `cat` and captures of web radio make them."""

import itertools
import re
from collections.abc import Iterator
from typing import BinaryIO

from kerasep.audio.decoding import headers
from kerasep.audio.source import Source, occurrences, read_at, section, size_of

_OGG_FIRST_PAGE = b"OggS\0\x02" + bytes(8)
_FLAC_STARTS = (b"fLaC\0\0\0\x22", b"fLaC\x80\0\0\x22")
_AMR_STARTS = (b"#!AMR\n", b"#!AMR-WB\n")
_MP3_FRAME = re.compile(rb"\xff[\xe2-\xe7\xf2-\xf7\xfa-\xff][\x10-\xeb]")
_XING_FRAME = re.compile(_MP3_FRAME.pattern + rb".{3}(?:\0{7}|\0{15}|\0{30})(?:Xing|Info)\0\0\0", re.DOTALL)
_ID3V1_BYTES = 128


def parts(file: BinaryIO, source: Source) -> list[tuple[int, int]]:
    """Where each part starts and stops, in bytes."""
    head = read_at(file, 0, 16)
    if head.startswith(b"OggS"):
        links = _between(_ogg_starts(file), file)
        return [_without_cut_page(file, *link, source) for link in links] if len(links) > 1 else links
    for markers in (_FLAC_STARTS, _AMR_STARTS):
        if head.startswith(markers):
            return _between(occurrences(file, *markers), file)
    if is_mp3(file):
        return _between(_mp3_starts(file), file)
    return _between(_wav_starts(file), file)


def is_mp3(file: BinaryIO) -> bool:
    return _mp3_frame_from(file, 0) is not None


def _between(starts: Iterator[int], file: BinaryIO) -> list[tuple[int, int]]:
    return list(itertools.pairwise(sorted({0, *starts, size_of(file)})))


def _ogg_starts(file: BinaryIO) -> Iterator[int]:
    """First pages that follow each other open the picture and the sound of one link."""
    end_of_previous = 0
    for start in occurrences(file, _OGG_FIRST_PAGE):
        if start != end_of_previous:
            yield start
        end_of_previous = start + headers.ogg_page_bytes(read_at(file, start, 282))


def _without_cut_page(file: BinaryIO, start: int, stop: int, source: Source) -> tuple[int, int]:
    """A capture stops, or loses its connection, in the middle of a page."""
    page = headers.last_ogg_page(section(file, start, stop))
    if page is None or start + sum(page) <= stop:
        return start, stop
    source.warn("one of the parts joined in it breaks off. It is read as far as it goes.")
    return start, start + page[0]


def _wav_starts(file: BinaryIO) -> Iterator[int]:
    position = 0
    while (header := read_at(file, position, 12)).startswith(b"RIFF") and header.endswith(b"WAVE"):
        yield position
        position += 8 + int.from_bytes(header[4:8], "little")
        position += read_at(file, position, 1) == b"\0"


def _mp3_starts(file: BinaryIO) -> Iterator[int]:
    """A part opens with an ID3v2 tag or a Xing frame, or follows the ID3v1 tag that closes the one before."""
    latest_frame = _mp3_frame_from(file, 0) or 0
    for position in occurrences(file, b"ID3", b"TAG", b"Xing", b"Info"):
        if position <= latest_frame:
            continue
        marker = read_at(file, position, 10)
        if headers.id3_bytes(marker):
            start = position
        elif marker.startswith(b"TAG"):
            start = position + _ID3V1_BYTES
        elif xing := _XING_FRAME.search(read_at(file, before := max(position - 36, 0), 43)):
            start = before + xing.start()
        else:
            continue
        if start > latest_frame and (frame := _mp3_frame_from(file, start)) is not None:
            latest_frame = frame
            yield start


def _mp3_frame_from(file: BinaryIO, position: int) -> int | None:
    """Where a frame starts, if only tags and their padding lie between `position` and it."""
    while tag_bytes := headers.id3_bytes(read_at(file, position, 10)):
        position += tag_bytes
    following = read_at(file, position, 4096)
    padding = len(following) - len(following.lstrip(b"\0"))
    return position + padding if _MP3_FRAME.match(following, padding) else None
