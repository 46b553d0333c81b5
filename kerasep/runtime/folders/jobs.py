"""Turns the files and folders that a user names into jobs, each with an output folder of its own."""

import collections
import dataclasses
import logging
import os
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from kerasep.audio import Reader
from kerasep.audio.suffixes import AUDIO_SUFFIXES
from kerasep.errors import AudioError

_logger = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Job:
    """`problem` says why `path` gives no recording, if that is known beforehand."""

    path: Path
    folder: Path
    problem: str | None = None


def plan(arguments: Iterable[str], output_dir: Path, also_takes: Callable[[Path], bool]) -> list[Job]:
    """`also_takes` picks the files in a folder that are recordings of another kind than audio."""
    jobs: dict[str, Job] = {}
    for path in map(Path, arguments):
        found = _jobs_in(path, output_dir, also_takes) if os.path.isdir(path) else [Job(path, output_dir)]  # noqa: PTH112
        for job in found or [Job(path, output_dir, "holds no recordings.")]:
            jobs.setdefault(os.path.abspath(job.path), job)  # noqa: PTH100
    return list(_named(list(jobs.values())))


def _jobs_in(root: Path, output_dir: Path, also_takes: Callable[[Path], bool]) -> list[Job]:
    jobs, skipped, visited = [], 0, {output_dir.resolve(), root.resolve()}

    def unreadable(error: OSError) -> None:
        jobs.append(Job(Path(error.filename), output_dir, f"cannot be listed: {error.strerror}."))

    for parent, subfolders, names in os.walk(root, onerror=unreadable, followlinks=True):
        candidates, subfolders[:] = sorted(subfolders, key=lambda name: (Path(parent, name).is_symlink(), name)), []
        for name in candidates:
            if not name.startswith(".") and (real := Path(parent, name).resolve()) not in visited:
                visited.add(real)
                subfolders.append(name)
        for path in (Path(parent, name) for name in sorted(names) if not name.startswith(".")):
            if path.suffix.lower() in AUDIO_SUFFIXES or also_takes(path) or _is_audio(path):
                jobs.append(Job(path, output_dir / Path(parent).relative_to(root)))
            else:
                skipped += 1
    if skipped:
        _logger.info("%s: passed over %d file(s) that are not recordings.", root, skipped)
    return jobs


def _is_audio(path: Path) -> bool:
    try:
        Reader(path).close()
    except AudioError:
        return False
    return True


def _named(jobs: list[Job]) -> Iterator[Job]:
    """Adds each job's own folder: its stem; its whole name if the stem is shared; and a number if that is too."""
    stems = collections.Counter(_key(job.folder / job.path.stem) for job in jobs)
    taken = set()
    for job in jobs:
        # The stem of "...wav" is "..", which would lead out of the output folder.
        plain = stems[_key(job.folder / job.path.stem)] == 1 and job.path.stem.strip(". ")
        name = job.path.stem if plain else job.path.name
        folder, number = job.folder / name, 1
        while _key(folder) in taken or (number > 1 and _key(folder) in stems):
            number += 1
            folder = job.folder / f"{name}-{number}"
        taken.add(_key(folder))
        yield dataclasses.replace(job, folder=folder)


def _key(path: Path) -> str:
    """Equal for names that some file system does not tell apart."""
    return unicodedata.normalize("NFC", str(path)).casefold()
