"""Chooses the decoder for a file."""

import functools
from typing import BinaryIO

from kerasep.audio.decoding import flac, headers, joins, ogg, sndfile
from kerasep.audio.decoding.chain import Chain
from kerasep.audio.decoding.decoder import Decoder
from kerasep.audio.source import Source, read_at, section


def open_decoder(file: BinaryIO, source: Source, track: int | None) -> Decoder:
    parts = joins.parts(file, source)
    if len(parts) == 1:
        return _open_part(file, source, track, joined=False)
    return Chain([functools.partial(_open_part, section(file, *part), source, track, True) for part in parts], source)


def _open_part(file: BinaryIO, source: Source, track: int | None, joined: bool) -> Decoder:
    head = read_at(file, 0, 512)
    # An MP3 that was cut before it was joined to the next still states its old size.
    unfilled = not (joined and joins.is_mp3(file)) and headers.length_is_unfilled(file, source.name)
    plain = not unfilled and track in (None, 1)
    if head.startswith(b"OggS"):
        plain = plain and ogg.is_plain(file)
    elif head.startswith(b"fLaC") and flac.header_is_stale(file):
        source.warn("holds another length than its header states, as after trimming. It is read as it is.")
        plain = False
    if plain and (decoder := sndfile.open_decoder(file, source.name)):
        return decoder
    from kerasep.audio.decoding import ffmpeg  # slow to import, and most files do without

    return ffmpeg.Decoder(file, source, track, ignore_length=unfilled, sample_rate=ogg.opus_rate(head))
