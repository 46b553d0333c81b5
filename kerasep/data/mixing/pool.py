"""Draws audible windows from a corpus."""

import bisect
import fnmatch
import itertools
import logging
from collections.abc import Collection, Sequence

import numpy as np

from kerasep.data.augmentation.scene import power
from kerasep.data.mixing.cache import AudioCache, Clip
from kerasep.data.mixing.screening import fault_of
from kerasep.data.mixing.settings import Mixing
from kerasep.data.readers.corpus import Corpus
from kerasep.errors import DataError

_AUDIBLE = 0.25  # of the whole recording's power
_TRIES = 6
_UNKNOWN_SECONDS = 5.0  # stands in for a length that a manifest does not state

logger = logging.getLogger(__name__)


class Pool:
    """Some speakers of a corpus, each drawn by its weight however many recordings it has.

    A recording that turns out to be unusable is drawn and then passed over, each time, so that a draw depends on the
    generator alone and not on what was drawn before.
    """

    def __init__(self, corpus: Corpus, speakers: Sequence[str], cache: AudioCache, mixing: Mixing) -> None:
        self._corpus, self._cache = corpus, cache
        weighted = {speaker: weight for speaker in speakers if (weight := _weight(corpus, speaker, mixing))}
        self.speakers = list(weighted)
        self._weights = list(weighted.values())
        self._cumulative = list(itertools.accumulate(self._weights))

    def draw(self, rng: np.random.Generator, taken: Collection[str] = ()) -> tuple[str, Clip]:
        """A speaker who is not `taken`, with one of their recordings."""
        passed, cumulative = set(taken), self._cumulative
        while cumulative and cumulative[-1] > 0:
            speaker = self.speakers[bisect.bisect(cumulative, rng.random() * cumulative[-1])]
            if speaker not in passed and (clip := self._recording(rng, speaker)):
                return speaker, clip
            passed.add(speaker)
            left = (
                0.0 if name in passed else weight for name, weight in zip(self.speakers, self._weights, strict=True)
            )
            cumulative = list(itertools.accumulate(left))
        raise DataError(f"{self._corpus.path}: too few speakers have usable recordings. See `kerasep data`.")

    def window(self, rng: np.random.Generator, speaker: str, clip: Clip, length: int) -> list[np.ndarray]:
        """`(length, channels)` from `clip`, and the same in its room if the corpus has that.

        A recording that is too short is followed by others of its speaker.
        """
        if clip.samples >= length:
            start, dry = self._audible(rng, clip, length)
            return [dry, *self._in_room([(clip, start, length)])]
        clips = [clip]
        while sum(one.samples for one in clips) < length:
            clips.append(self._recording(rng, speaker) or clip)
        # Only so much is cut from the front that the first recording's loudest moment stays.
        start = int(rng.integers(min(sum(one.samples for one in clips) - length, clip.loudest) + 1))
        pieces, left = [], length
        for one in clips:
            pieces.append((one, start, min(one.samples - start, left)))
            start, left = 0, left - pieces[-1][2]
        pieces = [piece for piece in pieces if piece[2]]
        return [np.concatenate([self._read(*piece) for piece in pieces]), *self._in_room(pieces)]

    def _audible(self, rng: np.random.Generator, clip: Clip, length: int) -> tuple[int, np.ndarray]:
        for _ in range(_TRIES):
            start = int(rng.integers(clip.samples - length + 1))
            window = self._read(clip, start, length)
            if power(window) >= _AUDIBLE * clip.power:
                return start, window
        start = min(max(0, clip.loudest - int(rng.integers(length))), clip.samples - length)
        return start, self._read(clip, start, length)

    def _read(self, clip: Clip, start: int, length: int) -> np.ndarray:
        window = self._cache.read(clip, start, length)
        if clip.mean**2 > 1e-3 * clip.power:
            window -= clip.mean
        return window

    def _in_room(self, pieces: Sequence[tuple[Clip, int, int]]) -> list[np.ndarray]:
        if not (twins := self._corpus.reverberant):
            return []
        return [np.concatenate([self._read(self._cache.clip(twins[clip.path]), *span) for clip, *span in pieces])]

    def _recording(self, rng: np.random.Generator, speaker: str) -> Clip | None:
        held = self._corpus.recordings[speaker]
        first = int(rng.integers(len(held)))
        for offset in range(len(held)):
            recording = held[(first + offset) % len(held)]
            if recording.name in self._corpus.skipped:
                continue
            if not (fault := fault_of(recording, self._cache)):
                return self._cache.clip(recording.path, recording.excerpt)
            self._corpus.skipped[recording.name] = fault
            logger.warning("Skipped %s: %s (%d so far)", recording.name, fault, len(self._corpus.skipped))
        return None


def _weight(corpus: Corpus, speaker: str, mixing: Mixing) -> float:
    """Of the patterns, the first one counts that matches, with or without the source's name in front."""
    names, weights = (speaker, speaker.rpartition("/")[2]), mixing.speaker_weights
    matching = (weight for pattern, weight in weights.items() if any(fnmatch.fnmatchcase(n, pattern) for n in names))
    if not mixing.duration_exponent:
        return next(matching, 1.0)
    seconds = corpus.seconds(speaker)
    return next(matching, 1.0) * float(np.where(seconds, seconds, _UNKNOWN_SECONDS).sum()) ** mixing.duration_exponent
