"""The comment in each output that tells which recording, model and flags gave it, so that a later run can skip it."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

from kerasep.audio.labels import read_labels
from kerasep.audio.source import Source

_START = "Separated by kerasep: "


def digest(paths: Iterable[Path], *settings: object) -> str:
    """Of the settings and the files' contents. Names do not count, so a folder that has moved is still finished."""
    contents = []
    for path in paths:
        with path.open("rb") as file:
            contents.append(hashlib.file_digest(file, "sha256").digest())
    return hashlib.sha256(repr((contents, settings)).encode()).hexdigest()[:16]


def stamp(recording: Path, settings_digest: str) -> str:
    return _START + digest([recording], settings_digest)


def stamp_in(output: Path) -> str | None:
    """None for a file of someone else's, and for a format without tags."""
    comment = read_labels(Source(output)).tags.get("comment", "")
    return comment if comment.startswith(_START) else None
