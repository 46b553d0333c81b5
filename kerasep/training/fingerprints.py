"""Tells one corpus, set or model from another, cheaply and wherever it lies."""

import bisect
import contextlib
import dataclasses
import hashlib
import itertools
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kerasep import data
from kerasep.catalogue import model_files
from kerasep.errors import AudioError, Error

PRESET = "preset"

_FILES_LISTED, _FILES_READ, _BYTES_READ = 2000, 32, 4096
_EXAMPLES_READ, _SAMPLES_READ = 8, 16000
_LEVELS_AGREE_WITHIN = 0.01


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """Something that a run reads.

    Attributes:
        name: What the user called it.
        digest: Of its content, or None where that is not known.
        levels: Of a few of its signals. Decoders round differently, so these cannot be in the digest.
    """

    name: str
    digest: str | None = None
    levels: Sequence[float] = ()

    def matches(self, other: "Fingerprint") -> bool:
        # A preset's weights change with the release, and its runs go on.
        if {self.digest, other.digest} & {None, PRESET}:
            return _last_part(self.name) == _last_part(other.name)
        if (self.digest, len(self.levels)) != (other.digest, len(other.levels)):
            return False
        return np.allclose(self.levels, other.levels, _LEVELS_AGREE_WITHIN, 1e-6)


def of_model(model: str) -> Fingerprint:
    if model_files.is_preset(model):
        return Fingerprint(model, PRESET)
    try:
        path = model_files.find(model).path
        with path.open("rb") as file:
            return Fingerprint(model, hashlib.file_digest(file, "sha256").hexdigest())
    except (Error, OSError):  # A run that has begun no longer needs it.
        return Fingerprint(model)


def opened(path: str | data.MixtureSet, **arguments: Any) -> data.Corpus | data.MixtureSet:
    """`open_data`, for data whose warnings have been given already."""
    logger = logging.getLogger(data.__name__)
    before = logger.level
    logger.setLevel(logging.ERROR)
    try:
        return data.open_data(path, pad=True, **arguments)
    finally:
        logger.setLevel(before)


def of_data(name: str, held: data.Corpus | data.MixtureSet) -> Fingerprint:
    if isinstance(held, data.Corpus):
        return Fingerprint(name, _digest(_corpus_parts(held)))
    return Fingerprint(name, _digest(list(held.names)), _levels(held))


def of_folder(name: str, path: str) -> Fingerprint:
    """Of noise or rooms. A name such as "simulated" stands for itself."""
    try:
        return of_data(name, opened(path))
    except Error:
        return Fingerprint(name)


def _corpus_parts(corpus: data.Corpus) -> list[object]:
    """Each speaker's count of recordings, the names and sizes of many of those, and some bytes of a few."""
    held = [corpus.recordings[speaker] for speaker in corpus.speakers]
    starts = list(itertools.accumulate(map(len, held), initial=0))
    parts: list[object] = [corpus.speakers, starts]
    listed = _spread(corpus.count, _FILES_LISTED)
    read = listed[:: _spread(len(listed), _FILES_READ).step]
    for place in listed:
        speaker = bisect.bisect(starts, place) - 1
        with contextlib.suppress(OSError, Error):  # A long manifest may name files that are not there.
            recording = held[speaker][place - starts[speaker]]
            size = (path := Path(recording.path)).stat().st_size
            parts.append((path.name, size, recording.excerpt and tuple(recording.excerpt)))
            if place in read:
                with path.open("rb") as file:
                    file.seek(size // 2)
                    parts.append(file.read(_BYTES_READ))
    return parts


def _levels(examples: data.MixtureSet) -> list[float]:
    levels = []
    for index in _spread(len(examples), _EXAMPLES_READ):
        with contextlib.suppress(AudioError):
            example = examples.window(index, examples.samples(index) // 2, _SAMPLES_READ)
            levels += [float(signal.std()) for signal in (example.mixture, *example.sources)]
    return levels


def _spread(count: int, most: int) -> range:
    return range(0, count, -(-count // most) or 1)


def _digest(parts: list[Any]) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def _last_part(name: str) -> str:
    path = Path(name)
    return path.parent.name if path.name == model_files.MODEL_FILE else path.name
