"""Puts one recording's outputs in place, together and complete or not at all, and spares what is not ours."""

import contextlib
import itertools
import logging
import os
import re
import secrets
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path

from kerasep import files
from kerasep.errors import AudioError
from kerasep.runtime.folders import seals
from kerasep.runtime.folders.jobs import Job
from kerasep.runtime.folders.naming import Template

_logger = logging.getLogger(__name__)

_NUMBERED_SOURCE = re.compile(r"source\d+")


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
        left_out: The model's sources that were not asked for. Their earlier outputs stay.
    """

    def __init__(self, template: Template, overwrite: bool, inputs: Iterable[object], left_out: Sequence[str]) -> None:
        self._template, self._overwrite, self._left_out = template, overwrite, left_out
        self._inputs = set(inputs) - {None}
        self._placed: set[object] = set()

    @contextlib.contextmanager
    def staged(self, job: Job, targets: Sequence[Path], unsealed: Collection[Path] = ()) -> Iterator[list[Path]]:
        """Yields a hidden path for each relative target. What is written there moves out if the block succeeds.

        With `overwrite`, the targets that were not written and this recording's outputs from earlier runs are then
        removed, so that none is left among the new ones. `unsealed` targets stay useful, and no later run removes them.
        """
        if len({str(target).casefold() for target in targets}) < len(targets):
            raise AudioError(f"--name={self._template.text} gives two of its outputs one path. Put {{source}} in it.")
        self._check(job.folder / target for target in targets)
        parents = {parent for target in targets for parent in (job.folder / target).parents}
        created = sorted((parent for parent in parents if not parent.exists()), reverse=True)
        stage = (job.folder / targets[0]).parent / f"{files.PARTIAL_PREFIX}{secrets.token_hex(4)}"
        try:
            # A folder for each, since a WFDB record is two files that hold their own name.
            hidden = [stage / str(number) / target.name for number, target in enumerate(targets)]
            for path in hidden:
                path.parent.mkdir(parents=True)
            yield hidden
            moves = {
                target.with_name(path.name): path
                for target, place in zip(targets, hidden, strict=True)
                for path in sorted(place.parent.iterdir())
            }
            self._move(job, moves, unsealed)
            if self._overwrite:
                self._remove_earlier(job, set(targets) - set(moves))
        finally:
            files.remove(stage)
            for parent in created:
                with contextlib.suppress(OSError):  # a folder that is in use stays
                    parent.rmdir()

    def _check(self, paths: Iterable[Path]) -> None:
        for path in filter(os.path.lexists, paths):
            if identity(path) in self._inputs:
                raise AudioError(f"{path} is one of the inputs. Choose another --output_dir or --name.")
            if identity(path) in self._placed:
                raise AudioError(f"{path} was just written for another input. Choose another --name.")
            if not self._overwrite:
                raise AudioError(f"{path} exists. Add --overwrite, or choose another --output_dir.")
            if path.is_dir():
                raise AudioError(f"{path} is a folder. Move it, or choose another --output_dir.")

    def _move(self, job: Job, moves: dict[Path, Path], unsealed: Collection[Path]) -> None:
        self._check(job.folder / target for target in moves)
        for target in moves:
            (job.folder / target).parent.mkdir(parents=True, exist_ok=True)
        for target, path in moves.items():
            if target not in unsealed:
                seals.seal(path, self._role(job, target))
            self._placed.add(identity(path.replace(job.folder / target)))

    def _remove_earlier(self, job: Job, unwritten: set[Path]) -> None:
        left_out = self._left_out if "source" in self._template.fields else ()
        kept = {self._template.path(job.stem, name, ".any").with_suffix("") for name in left_out}
        for target in dict.fromkeys(itertools.chain(unwritten, self._template.existing(job.folder, job.stem))):
            path = job.folder / target
            if (found := identity(path)) in self._inputs or found in self._placed or target.with_suffix("") in kept:
                continue
            if target in unwritten:
                path.unlink(missing_ok=True)
            elif seals.is_sealed(path, self._role(job, target)):
                path.unlink()
                _logger.info("%s: removed %s, which an earlier run wrote.", job.name, path)
            elif _NUMBERED_SOURCE.fullmatch(target.stem):
                _logger.warning("%s: %s is not from this run. It stays, since it may be your own work.", job.name, path)

    def _role(self, job: Job, target: Path) -> str:
        return "\0".join([self._template.text, job.stem, target.as_posix()])
