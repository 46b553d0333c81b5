"""Timestamps for AVI, which marks missing sound by empty chunks. FFmpeg skips those, or counts them in wrong places."""

import bisect
from typing import BinaryIO

import av

from kerasep.audio.source import occurrences

_LEAST_FRAME_SAMPLES = 64


class Clock:
    """Tells the time of one track's sound from its length and the empty chunks before it."""

    def __init__(self, file: BinaryIO, track: av.AudioStream) -> None:
        self._tick = float(track.time_base or 0)
        self._next, self._chunk = (track.start_time or 0) * self._tick, 0
        self._empty: list[int] = []
        chunks_are_frames = self._tick * track.codec_context.sample_rate >= _LEAST_FRAME_SAMPLES
        if chunks_are_frames and track.frames > len(track.index_entries):
            position = file.tell()
            self._empty = list(occurrences(file, b"%02dwb\0\0\0\0" % track.index))
            file.seek(position)

    def start_of(self, packet: av.Packet, seconds: float) -> float:
        """Takes every stretch of sound in turn."""
        self._chunk = max(self._chunk, packet.pos or 0)
        start, self._next = self._next, self._next + seconds
        return start + self._tick * bisect.bisect_left(self._empty, self._chunk)
