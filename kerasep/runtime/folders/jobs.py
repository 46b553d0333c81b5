"""Turns the files and folders that a user names into jobs, each with a stem of its own in its output folder."""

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
from kerasep.host.walking import files_under
from kerasep.runtime.folders.naming import portable

_logger = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Job:
    """One recording.

    Attributes:
        folder: The output folder, or the one under it that mirrors the recording's.
        problem: Why `path` gives no recording, if that is known beforehand.
        stem: What fills `{stem}` in the paths of its outputs.
        piped: Whether `path` is a copy of standard input.
    """

    path: Path
    folder: Path
    problem: str | None = None
    stem: str = ""
    piped: bool = False

    @property
    def name(self) -> str:
        """What messages call it."""
        return "standard input" if self.piped else str(self.path)


def plan(
    arguments: Iterable[str], output_dir: Path, also_takes: Callable[[Path], bool], piped: Path | None = None
) -> list[Job]:
    """`also_takes` picks the files in a folder that are recordings of another kind than audio. `piped` stands for -."""
    jobs: dict[str, Job] = {}
    for argument in arguments:
        path = Path(argument)
        if piped and argument == "-":
            found = [Job(piped, output_dir, piped=True)]
        else:
            found = _jobs_in(path, output_dir, also_takes) if os.path.isdir(path) else [Job(path, output_dir)]  # noqa: PTH112
        for job in found or [Job(path, output_dir, "holds no recordings.")]:
            jobs.setdefault(os.path.abspath(job.path), job)  # noqa: PTH100
    return list(_named(list(jobs.values())))


def _jobs_in(root: Path, output_dir: Path, also_takes: Callable[[Path], bool]) -> list[Job]:
    jobs, skipped = [], 0

    def unreadable(error: OSError) -> None:
        jobs.append(Job(Path(error.filename), output_dir, f"cannot be listed: {error.strerror}."))

    for path in map(Path, files_under(root, unreadable, claimed={str(output_dir.resolve())})):
        if path.suffix.lower() in AUDIO_SUFFIXES or also_takes(path) or _is_audio(path):
            jobs.append(Job(path, output_dir.joinpath(*map(portable, path.parent.relative_to(root).parts))))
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
    """Names each job by its stem; by its whole name if the stem is shared; and with a number if that is too."""
    stems = collections.Counter(_key(job.folder / portable(job.path.stem)) for job in jobs)
    taken = set()
    for job in jobs:
        # The stem of "...wav" is "..", which would lead out of the output folder.
        plain = stems[_key(job.folder / portable(job.path.stem))] == 1 and job.path.stem.strip(". ")
        name = portable(job.path.stem if plain else job.path.name)
        stem, number = name, 1
        while _key(job.folder / stem) in taken or (number > 1 and _key(job.folder / stem) in stems):
            number += 1
            stem = f"{name}-{number}"
        taken.add(_key(job.folder / stem))
        yield dataclasses.replace(job, stem=stem)


def _key(path: Path) -> str:
    """Equal for names that some file system does not tell apart."""
    return unicodedata.normalize("NFC", str(path)).casefold()
