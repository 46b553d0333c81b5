"""Chooses the decoder for a file."""

import functools
from typing import BinaryIO

from kerasep.audio.decoding import headers, joins, ogg, sndfile
from kerasep.audio.decoding.chain import Chain
from kerasep.audio.decoding.decoder import Decoder
from kerasep.audio.source import Source, read_at, section

_LONGEST_FLAC_SECONDS = 7 * 24 * 3600  # a header that states more was never true


def open_decoder(file: BinaryIO, source: Source, track: int | None) -> Decoder:
    parts = joins.parts(file, source)
    if len(parts) == 1:
        return _open_part(file, source, track, joined=False)
    sections = [section(file, *part) for part in parts]
    sections = [one for one in sections if not ogg.is_only_headers(one)] or sections
    return Chain([functools.partial(_open_part, one, source, track, True) for one in sections], source.name)


def _open_part(file: BinaryIO, source: Source, track: int | None, joined: bool) -> Decoder:
    head = read_at(file, 0, 512)
    # An MP3 that was cut before it was joined to the next still states its old size.
    unfilled = not (joined and joins.is_mp3(file)) and headers.length_is_unfilled(file, source)
    plain = not unfilled and track in (None, 1)
    if head.startswith(b"OggS"):
        plain = plain and ogg.is_plain(file)
    elif head.startswith(b"fLaC"):
        plain = _flac_is_as_stated(file, head, source) and plain
    if plain and (decoder := sndfile.open_decoder(file, source.name)):
        return decoder
    from kerasep.audio.decoding import ffmpeg  # slow to import, and most files do without

    return ffmpeg.Decoder(file, source, track, ignore_length=unfilled, sample_rate=ogg.opus_rate(head))


def _flac_is_as_stated(file: BinaryIO, head: bytes, source: Source) -> bool:
    """libsndfile goes by the header, which stays as it was when frames are cut out or joined without encoding anew."""
    from kerasep.audio.decoding import containers

    stated, (first, present) = int.from_bytes(head[21:26]) % 2**36, containers.packets_span(file, source.name)
    if stated > _LONGEST_FLAC_SECONDS * (int.from_bytes(head[18:21]) >> 4):
        raise headers.truncated(source.name, f"its header states {stated:,} samples and it has {present:,}")
    if stated not in (0, present):
        source.warn(f"holds {present:,} samples where its header states {stated:,}, as after trimming.")
    return (first, present) == (0, stated)
