"""Puts one recording's outputs in place, together and complete or not at all, and spares what is not ours."""

import contextlib
import filecmp
import logging
import os
import secrets
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from kerasep.errors import AudioError
from kerasep.host import files
from kerasep.runtime.folders.jobs import Job
from kerasep.runtime.folders.naming import Template

_logger = logging.getLogger(__name__)


def identity(file: Path | int) -> tuple[int, int] | None:
    """The same for every name, link and descriptor of one file."""
    try:
        status = os.stat(file)  # noqa: PTH116
    except OSError:
        return None
    return status.st_dev, status.st_ino


class Placer:
    """Places the outputs of one run. Paths that are called relative lie under a job's folder.

    Arguments:
        inputs: The `identity` of files that are never to be replaced.
    """

    def __init__(self, template: Template, overwrite: bool, inputs: Iterable[object]) -> None:
        self._template, self._overwrite = template, overwrite
        self._inputs = set(inputs) - {None}
        self._placed: set[object] = set()
        self._created: set[Path] = set()
        self._lock = threading.Lock()  # Recordings that are separated at once may share folders.

    @contextlib.contextmanager
    def staged(
        self, job: Job, targets: Sequence[Path], stale_sources: Sequence[str], may_repeat: bool
    ) -> Iterator[list[Path]]:
        """Yields a hidden path for each relative target. What is written there moves out if the block succeeds.

        With `overwrite`, the targets that were not written and the stale sources, which an earlier run wrote, are then
        removed. With `may_repeat`, a target may exist without it, if it turns out to hold the very bytes that
        are written.
        """
        if len({str(target).casefold() for target in targets}) < len(targets):
            raise AudioError(f"--name={self._template.text} gives two of its outputs one path. Put {{source}} in it.")
        self._check((job.folder / target for target in targets), self._overwrite or may_repeat)
        parents = {parent for target in targets for parent in (job.folder / target).parents}
        stage = (job.folder / targets[0]).parent / f"{files.PARTIAL_PREFIX}{secrets.token_hex(4)}"
        try:
            # A folder for each, since a WFDB record is two files that hold their own name.
            hidden = [stage / str(number) / target.name for number, target in enumerate(targets)]
            with self._lock:
                self._created |= {parent for parent in parents if not parent.exists()}
                for path in hidden:
                    path.parent.mkdir(parents=True)
            yield hidden
            moves = {
                target.with_name(path.name): path
                for target, place in zip(targets, hidden, strict=True)
                for path in sorted(place.parent.iterdir())
            }
            with self._lock:
                self._move(job, moves)
                if self._overwrite:
                    self._remove_stale(job, targets, stale_sources, set(moves))
        finally:
            files.remove(stage)
            with self._lock:
                for parent in sorted(parents & self._created, reverse=True):
                    with contextlib.suppress(OSError):  # a folder that is in use stays
                        parent.rmdir()

    def _check(self, paths: Iterable[Path], may_exist: bool) -> None:
        for path in filter(os.path.lexists, paths):
            if identity(path) in self._inputs:
                raise AudioError(f"{path} is one of the inputs. Choose another --output_dir or --name.")
            if identity(path) in self._placed:
                raise AudioError(f"{path} was just written for another input. Choose another --name.")
            if not may_exist:
                raise AudioError(
                    f"{path} exists, and this run would write something else there. Add --overwrite, or choose "
                    "another --output_dir."
                )
            if path.is_dir():
                raise AudioError(f"{path} is a folder. Move it, or choose another --output_dir.")

    def _move(self, job: Job, moves: dict[Path, Path]) -> None:
        places = {job.folder / target: path for target, path in moves.items()}
        for place, path in places.items():
            self._check([place], self._overwrite or (place.is_file() and filecmp.cmp(place, path, shallow=False)))
            place.parent.mkdir(parents=True, exist_ok=True)
        for place, path in places.items():
            self._placed.add(identity(path.replace(place) if self._overwrite or not place.exists() else place))

    def _remove_stale(
        self, job: Job, targets: Sequence[Path], stale_sources: Sequence[str], written: set[Path]
    ) -> None:
        suffixes = {path.suffix for path in (*targets, *written)}
        stale = [self._template.path(job.stem, name, suffix) for name in stale_sources for suffix in suffixes]
        for target in sorted({*targets, *stale} - written):
            path = job.folder / target
            if path.is_file() and identity(path) not in self._inputs | self._placed:
                path.unlink()
                _logger.info("%s: removed %s, which an earlier run wrote.", job.name, path)
