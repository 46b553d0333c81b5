"""Finds the recordings under a folder, and remembers their headers from run to run."""

import contextlib
import hashlib
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from kerasep import audio
from kerasep.audio.suffixes import AUDIO_SUFFIXES
from kerasep.errors import AudioError
from kerasep.host import files
from kerasep.host.walking import files_under, listing

_TEXT_SUFFIXES = frozenset({".txt", ".csv", ".tsv", ".json", ".jams", ".lab", ".md", ".textgrid", ".phn", ".wrd"})
_AUDIO_SIGNATURES = (b"RIFF", b"RF64", b"fLaC", b"OggS", b"NIST", b"ID3", b"FORM")
_LOSSLESS_SUFFIXES = (".wav", ".flac", ".aif", ".aiff", ".w64", ".rf64")
_VERSION = 1
SHORTEST_SECONDS = 0.1


class Excerpt(NamedTuple):
    """A stretch of a file in seconds, and perhaps one channel of it, from 0."""

    start: float = 0.0
    end: float | None = None
    channel: int | None = None

    def __str__(self) -> str:
        channel = "" if self.channel is None else f", channel {self.channel}"
        return f"{self.start} s to {'the end' if self.end is None else f'{self.end} s'}{channel}"


class Recording(NamedTuple):
    """A file and what its header says. The numbers are zero where the header has not been read."""

    path: str
    sample_rate: int = 0
    channels: int = 0
    samples: int = 0
    excerpt: Excerpt | None = None

    @property
    def name(self) -> str:
        return f"{self.path} ({self.excerpt})" if self.excerpt else self.path

    @property
    def seconds(self) -> float:
        """Of the excerpt, if there is one. Zero where it is not known."""
        start, end, _ = self.excerpt or Excerpt()
        if self.sample_rate:
            end = min(self.samples / self.sample_rate, math.inf if end is None else end)
        return max(0.0, (end or 0.0) - start)


def scan(folder: Path, exact: bool = True) -> tuple[list[Recording], dict[str, str]]:
    """Returns the recordings under `folder` in a fixed order, and why each unreadable one is so.

    Unless `exact`, an MP3's or M4A's length is its header's estimate, which saves decoding it.
    """
    stored = files.cache_dir() / "index" / f"{digest(_VERSION, folder, exact)}.json"
    known = _load(stored)
    rows, recordings, skipped = {}, [], {}
    for entry in tqdm(walk(folder), desc="Indexing", unit=" files", delay=2, leave=False, disable=None):
        try:
            status = entry.stat()
        except OSError as error:
            skipped[entry.path] = f"cannot be read: {error.strerror}."
            continue
        stamp, row = [status.st_size, status.st_mtime_ns], known.get(entry.path)
        try:
            if not row or row[:2] != stamp:
                row = [*stamp, *(audio.info(entry.path) if exact else estimated(entry.path))]
        except AudioError as error:
            skipped[entry.path] = cause(error, entry.path)
            continue
        rows[entry.path] = row
        recordings.append(Recording(entry.path, row[2], row[3], row[4]))
    if rows != known:
        with contextlib.suppress(OSError):  # The index only saves time.
            files.write_text(stored, json.dumps(rows))
    return recordings, skipped


def walk(folder: files.PathLike) -> Iterator[os.DirEntry[str]]:
    """Yields the audio files under `folder`."""
    return filter(is_audio, files_under(folder))


def subfolders(folder: Path) -> dict[str, Path]:
    """A folder's subfolders by their names in lower case."""
    return {entry.name.lower(): Path(entry.path) for entry in listing(folder) if entry.is_dir()}


def is_audio(entry: os.DirEntry[str]) -> bool:
    """Goes by the extension, and by the content where the extension says nothing."""
    suffix = "." + entry.name.rpartition(".")[2].lower()
    if suffix in AUDIO_SUFFIXES:
        return entry.is_file() or entry.is_symlink()
    if suffix in _TEXT_SUFFIXES or not entry.is_file():
        return False
    with contextlib.suppress(OSError), Path(entry.path).open("rb") as file:
        return file.read(4).startswith(_AUDIO_SIGNATURES)
    return False


def is_lossless(path: Path) -> bool:
    return path.suffix.lower() in _LOSSLESS_SUFFIXES


def cause(error: Exception, path: object) -> str:
    """An error's message without the file's name in front."""
    return str(error).removeprefix(f"{path}: ")


def digest(*parts: object) -> str:
    """A file name that stands for `parts`."""
    return hashlib.sha256(os.fsencode("\0".join(map(str, parts)))).hexdigest()[:32]


def estimated(path: str) -> tuple[int, int, int]:
    with audio.Reader(path) as reader:
        return reader.sample_rate, reader.channels, reader.expected_samples or sum(map(len, reader))


def _load(stored: Path) -> dict[str, list[int]]:
    try:
        known = json.loads(stored.read_bytes())
    except (OSError, ValueError):
        return {}
    return known if isinstance(known, dict) else {}
