"""Puts decoded sound where its timestamps say, by filling gaps with silence. No sound is ever dropped."""

import collections
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from kerasep.audio.source import Source
from kerasep.errors import AudioError

LEAST_RESTART = 0.5  # seconds: timestamps that fall back so far belong to another recording

_LEAST_GAP = 0.015  # seconds: under the 20 ms of one lost packet, over the rounding of timestamps
_LEAST_GAP_NEAR_THE_END = 0.1  # where too few timestamps follow to rule out jitter
_LEAST_LEAD_IN = 0.001
_LEAST_LEAD_IN_TO_MENTION = 0.1  # muxers shift tracks by less, to make room for the encoder's delay
_LOOK_AHEAD = 0.5
_LONGEST_GAP = 600
_MOST_SILENCE_PER_SOUND = 10


class Span(NamedTuple):
    """A stretch of sound, or of silence if `frame` is None. `start` is its timestamp in seconds, if it has one."""

    start: float | None
    seconds: float
    frame: Any = None


class Timeline:
    """`lead_in` maps the first timestamp to the time for which the file has played by then.

    A gap that is too long to fill is an error, unless this is a `broadcast`: there it is a splice, and players run on.

    Attributes:
        shift: The seconds by which the result is longer than from the first timestamp to the end of the last span.
    """

    def __init__(self, lead_in: Callable[[float], float], source: Source, broadcast: bool = False) -> None:
        self._lead_in, self._source, self._broadcast = lead_in, source, broadcast
        self.shift = self._sound = self._lead = self._filled = self._first_gap = 0.0
        self._gaps = 0

    def filled(self, spans: Iterable[Span]) -> Iterator[Span]:
        settled = None
        for span, offsets, near_the_end in _with_offsets_ahead(spans):
            offset, least = offsets[0], _LEAST_GAP_NEAR_THE_END if near_the_end else _LEAST_GAP
            if offset is None:
                pass
            elif settled is None:
                settled = offset
                yield from self._before_the_sound(self._lead_in(offset))
            # Timestamps jitter, and one may be wild: a jump counts as far as all that follow agree on it.
            elif offset > settled + least and (gap := min(_known(offsets)) - settled) > least:
                settled += gap
                yield from self._gap(gap)
            elif offset < settled - LEAST_RESTART and max(_known(offsets)) < settled - LEAST_RESTART:
                self.shift, settled = self.shift + settled - offset, offset
            self._sound += span.seconds
            yield span
        if self._gaps:
            self._source.warn(
                f"{self._gaps} gap(s) in its timestamps, {self._filled:.2f} s in all, were filled with silence. "
                f"The first is at {self._first_gap:.2f} s."
            )

    @property
    def _position(self) -> float:
        return self._lead + self._sound + self._filled

    def _before_the_sound(self, seconds: float) -> Iterator[Span]:
        if seconds > _LEAST_LEAD_IN and self._allows(seconds):
            self.shift = self._lead = seconds
            if seconds >= _LEAST_LEAD_IN_TO_MENTION:
                self._source.warn(f"its sound starts {seconds:.2f} s into the file. That time was filled with silence.")
            yield Span(None, seconds)

    def _gap(self, seconds: float) -> Iterator[Span]:
        if not self._allows(seconds):
            self.shift -= seconds
            return
        if not self._gaps:
            self._first_gap = self._position
        self._gaps, self._filled = self._gaps + 1, self._filled + seconds
        yield Span(None, seconds)

    def _allows(self, seconds: float) -> bool:
        left = _LONGEST_GAP + _MOST_SILENCE_PER_SOUND * self._sound - self._lead - self._filled
        allowed = seconds <= min(_LONGEST_GAP, left)
        if not allowed and not self._broadcast:
            raise AudioError(
                f"{self._source.name}: its timestamps jump by {seconds:,.0f} s at {self._position:.2f} s, which is too "
                "long to fill with silence. Close the gap with `ffmpeg -i IN OUT.wav`, or fill it by adding "
                "`-af aresample=async=1:first_pts=0` before OUT.wav."
            )
        return allowed


def _with_offsets_ahead(spans: Iterable[Span]) -> Iterator[tuple[Span, collections.deque[float | None], bool]]:
    """Each span; for it and the next few, the timestamp less all the sound before; and whether they are the last."""
    held: collections.deque[Span] = collections.deque()
    offsets: collections.deque[float | None] = collections.deque()
    taken = given = 0.0
    upcoming = iter(spans)
    while True:
        while (len(held) < 3 or taken - given < _LOOK_AHEAD) and (span := next(upcoming, None)):
            held.append(span)
            offsets.append(None if span.start is None else span.start - taken)
            taken += span.seconds
        if not held:
            return
        yield held[0], offsets, taken - given < _LOOK_AHEAD / 2
        offsets.popleft()
        given += held.popleft().seconds


def _known(offsets: Iterable[float | None]) -> Iterator[float]:
    return (offset for offset in offsets if offset is not None)
