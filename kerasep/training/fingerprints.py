"""Tells one corpus, set or model from another, cheaply and wherever it lies."""

import contextlib
import dataclasses
import hashlib
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kerasep import data, model_files
from kerasep.errors import AudioError, Error

PRESET = "preset"

_FILES_READ, _BYTES_READ = 32, 4096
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


def of_data(path: str, **arguments: Any) -> Fingerprint:
    """Takes the arguments of `open_data`."""
    with _without_repeating_warnings():
        opened = data.open_data(path, **arguments)
    if isinstance(opened, data.Corpus):
        return Fingerprint(path, _digest(_corpus_parts(opened)))
    return Fingerprint(path, _digest(list(opened.names)), _levels(opened))


def of_folder(name: str) -> Fingerprint:
    """Of noise or rooms. A name such as "simulated" stands for itself."""
    try:
        return of_data(name)
    except Error:
        return Fingerprint(name)


def _corpus_parts(corpus: data.Corpus) -> list[object]:
    """Every recording's speaker, name and size, and some bytes of a few."""
    parts: list[object] = []
    paths = []
    for speaker in corpus.speakers:
        for recording in corpus.recordings[speaker]:
            path = Path(recording.path)
            try:
                parts.append((speaker, path.name, path.stat().st_size))
                paths.append(path)
            except OSError:  # It lies inside a pack.
                parts.append((speaker, path.name, recording.samples))
    for place in _spread(len(paths), _FILES_READ):
        with paths[place].open("rb") as file:
            file.seek(paths[place].stat().st_size // 2)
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


@contextlib.contextmanager
def _without_repeating_warnings() -> Iterator[None]:
    logger = logging.getLogger(data.__name__)
    before = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(before)
