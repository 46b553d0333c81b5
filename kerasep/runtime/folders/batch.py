"""Separating files into folders, where one bad file does not stop the rest."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import logging
import os
import sys
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kerasep.audio import ecg
from kerasep.audio.encoding.choosing import Request
from kerasep.audio.source import Source
from kerasep.errors import AudioError, Error, ModelError, SettingError
from kerasep.metadata import MAX_SOURCES, numbered_names
from kerasep.runtime.backends.litert import LiteBackend
from kerasep.runtime.folders import jobs, outputs, people, stamps, standard_input
from kerasep.runtime.folders.lanes import Lanes
from kerasep.runtime.folders.naming import Template
from kerasep.runtime.folders.placing import Placer, identity
from kerasep.runtime.selection import Selection
from kerasep.runtime.separator import Separator
from kerasep.runtime.stages.pipeline import LEAST_AUDIO_RATE, Pipeline
from kerasep.runtime.stages.recording import Recording
from kerasep.runtime.talkers import casting, rttm
from kerasep.runtime.talkers.activity import Activity
from kerasep.runtime.talkers.tracking import most_talkers

_logger = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Options:
    """The flags of `kerasep separate`. With `silence_db` None, no source is dropped."""

    model_files: Sequence[Path]
    output_dir: Path
    template: Template
    encoding: Request
    track: int | None = None
    overwrite: bool = False
    silence_db: float | None = None
    centroids: Path | None = None
    save_centroids: bool = False
    sample_rate: int | None = None
    only: Sequence[str] = ()
    remix_db: float | None = None
    voices: Mapping[str, Path] = dataclasses.field(default_factory=dict)
    rttm: Path | None = None
    save_rttm: bool = False


class _Written(NamedTuple):
    """Paths under the job's folder, and which of all the tracks are audible."""

    paths: list[Path]
    audible: np.ndarray


class Batch:
    def __init__(self, separator: Separator, options: Options) -> None:
        self._lanes = Lanes(separator.backend) if isinstance(separator.backend, LiteBackend) else None
        separator = Separator(self._lanes, separator.talker_count) if self._lanes else separator
        self._separator, self._pipeline, self._options = separator, Pipeline(separator.backend), options
        self._takes_ecg = separator.sample_rate < LEAST_AUDIO_RATE
        self._centroids = self._read_centroids(options.centroids) if options.centroids else None
        self._labels = people.Labels(options.rttm) if options.rttm else None
        samples = {name: Recording.from_file(Source(path)) for name, path in options.voices.items()}
        self._voices = casting.voices_in(self._pipeline, samples) if samples else None
        # What can be refused is refused before the first recording is read.
        if self._labels:
            most_talkers(separator.backend)
        elif separator.talker_count != "auto":
            self._selection((*samples, casting.OTHERS) if samples else separator.source_names)
        if options.save_centroids:
            self._pipeline.require_clustering()
        gain = Selection((), (), options.remix_db).gain
        self._digest = stamps.digest(
            [*options.model_files, *filter(None, [options.centroids]), *options.voices.values()],
            *(separator.source_names, gain, options.encoding, options.track, options.silence_db),
            *filter(None, [list(samples), separator.talker_count]),
        )
        self._planned: list[jobs.Job] = []
        self._skipped = 0

    def run(self, arguments: Sequence[str]) -> bool:
        """Prints the files it writes, logs each failure, and returns whether all went well."""
        options = self._options
        with standard_input.spooled() if "-" in arguments else contextlib.nullcontext() as piped:
            planned = self._planned = jobs.plan(arguments, options.output_dir, self._is_ecg, piped)
            sharing_a_folder = collections.Counter(job.folder for job in planned if not job.problem)
            options.template.require("stem", max(sharing_a_folder.values(), default=0), "recordings")
            inputs = [identity(path) for job in planned for path in ecg.files_of(job.path)]
            inputs += [identity(path) for path in (*options.voices.values(), options.rttm) if path]
            redirected = [standard_input.redirected_file()] if piped else []
            placer = Placer(options.template, options.overwrite, inputs + redirected)
            with self._started(functools.partial(self._separate, placer), planned) as results:
                failures = sum(not self._report(job, result) for job, result in zip(planned, results, strict=True))
        if self._skipped:
            _logger.info("Skipped %d recording(s) that this model has separated already.", self._skipped)
        if failures and len(planned) > 1:
            _logger.error("kerasep separate: %d of %d inputs failed.", failures, len(planned))
        return not failures

    def _started(
        self, work: Callable[[jobs.Job], _Written | None], planned: Sequence[jobs.Job]
    ) -> contextlib.AbstractContextManager[Sequence[Callable[[], _Written | None]]]:
        if self._lanes and len(planned) > 1:
            return self._lanes.working(work, planned)
        return contextlib.nullcontext([functools.partial(work, job) for job in planned])

    def _separate(self, placer: Placer, job: jobs.Job) -> _Written | None:
        if job.problem:
            raise AudioError(f"{job.name}: {job.problem}")
        return (self._separate_ecg if self._is_ecg(job.path) else self._separate_audio)(job, placer)

    def _report(self, job: jobs.Job, awaited: Callable[[], _Written | None]) -> bool:
        try:
            result = awaited()
        except (Error, OSError, MemoryError) as error:
            _logger.error("kerasep separate: %s", _describe(error, job))
            return False
        if result is None:
            self._skipped += 1
            return True
        for path in result.paths:
            print(job.folder / path, flush=True)
        if self._options.silence_db is not None:
            print(f"{job.name}: {result.audible.sum()} of {len(result.audible)} sources are not silent.")
        return True

    def _selection(self, names: Sequence[str]) -> Selection:
        selection = Selection(names, self._options.only, self._options.remix_db)
        self._options.template.require("source", len(selection.names), "sources")
        return selection

    def _is_ecg(self, path: Path) -> bool:
        return self._takes_ecg and ecg.is_ecg(path)

    def _targets(self, job: jobs.Job, selection: Selection, suffix: str) -> list[Path]:
        return [self._options.template.path(job.stem, name, suffix) for name in selection.names]

    def _separate_audio(self, job: jobs.Job, placer: Placer) -> _Written | None:
        """None if it was done already."""
        options, centroids, source = self._options, self._centroids, Source(job.path, job.name)
        try:
            recording = Recording.from_file(source, options.track)
        except AudioError:
            if self._takes_ecg and ecg.is_named_as_table(job.path):
                return self._separate_ecg(job, placer)
            if ecg.is_ecg(job.path):
                raise AudioError(f"{job.name}: is a table or an ECG, not audio. Try --model=fetal-ecg.") from None
            raise
        turns = self._labels.turns_of(job, self._planned) if self._labels else None
        stamp = stamps.stamp(job.path, self._digest + (repr(turns) if turns else ""))
        encoding = options.encoding.encoding_for(
            source, options.track, recording.sample_rate, recording.channels, stamp
        )
        cast = self._separator.cast(recording, centroids, self._voices, turns)
        selection = self._selection(people.file_names(cast.names) if turns else cast.names)
        targets = self._targets(job, selection, encoding.suffix)
        saved = {("centroids", ".npy"): options.save_centroids, ("speakers", ".rttm"): options.save_rttm}
        extra = [options.template.path(job.stem, *name) for name, wanted in saved.items() if wanted]
        existing = [target for target in targets + extra if os.path.lexists(job.folder / target)]
        required = targets + extra if options.silence_db is None else extra
        found = set()
        if not options.overwrite and set(required) <= set(existing):
            found = {stamps.stamp_in(job.folder / target) for target in existing if target not in extra}
        if found == {stamp}:
            return None
        with placer.staged(job, targets + extra, _stale_sources(selection, cast.names), found == {None}) as paths:
            if options.save_centroids:
                centroids = self._pipeline.centroids(recording) if centroids is None else centroids
                np.save(paths[len(targets)], centroids)
                cast = self._separator.cast(recording, centroids, self._voices, turns)
            activity = Activity(recording.sample_rate)
            made = activity.noted(cast.blocks()) if options.save_rttm else cast.blocks()
            with contextlib.closing(_with_progress(made, recording)) as blocks:
                waves = paths[: len(targets)]
                audible = outputs.write_sources(blocks, selection, waves, encoding, options.silence_db, job.name)
            if options.save_rttm:
                rttm.write_rttm(paths[-1], job.stem, activity.turns(cast.names))
        printed = [*itertools.compress(targets, audible[selection.indices]), *(extra[-1:] * options.save_rttm)]
        return _Written(printed, audible)

    def _separate_ecg(self, job: jobs.Job, placer: Placer) -> _Written:
        """Leads are separated one by one: each sees the hearts in another shape."""
        options = self._options
        if options.save_centroids:
            raise SettingError("--save_centroids is for audio: every lead of an ECG has centroids of its own.")
        if (
            options.encoding.bit_depth
            or options.encoding.bitrate
            or options.save_rttm
            or options.track not in (None, 1)
        ):
            raise SettingError("--track, --bit_depth, --bitrate and --save_rttm are for audio, and this is an ECG.")
        like = ecg.read_ecg(job.path, options.sample_rate)
        selection = self._selection(self._separator.source_names)
        targets = self._targets(job, selection, like.suffix)
        with placer.staged(job, targets, _stale_sources(selection, self._separator.source_names), True) as paths:
            leads = [self._separator.separate(lead, like.sample_rate, self._centroids) for lead in like.signals.T]
            sources, levels = np.stack(leads, axis=2).swapaxes(0, 1), outputs.Levels(like.sample_rate)
            levels.add(sources)
            audible = levels.audible(options.silence_db)
            chosen = zip(paths, selection.apply(sources).swapaxes(0, 1), strict=True)
            for path, signals in itertools.compress(chosen, audible[selection.indices]):
                ecg.write_ecg(path.parent, path.stem, signals, like=like)
        return _Written([*itertools.compress(targets, audible[selection.indices])], audible)

    def _read_centroids(self, path: Path) -> np.ndarray:
        try:
            # Mapping the file means that a false shape in its header allocates nothing.
            return self._pipeline.checked_centroids(np.lib.format.open_memmap(path, mode="r"))
        except SettingError as error:
            raise SettingError(f"{path}: {error}") from None
        except (ValueError, EOFError):
            raise SettingError(f"{path}: is not a file that --save_centroids wrote.") from None


def _stale_sources(selection: Selection, names: Sequence[str]) -> Sequence[str]:
    """The further numbers of a run that had more sources. Named sources, and a run with --only, have none."""
    numbered = numbered_names(MAX_SOURCES)
    return numbered[len(names) :] if tuple(selection.names) == numbered[: len(names)] else ()


def _describe(error: Error | OSError | MemoryError, job: jobs.Job) -> str:
    if isinstance(error, MemoryError):
        return f"{job.name}: needs more memory than there is. Allow more, or give it fewer channels."
    if isinstance(error, OSError):
        return f"{job.name}: cannot write to {job.folder}: {str(error.strerror or error).rstrip('.')}."
    message = str(error).replace(str(job.path), job.name)
    return message if message.startswith(job.name) and not isinstance(error, ModelError) else f"{job.name}: {message}"


def _with_progress(blocks: Iterator[np.ndarray], recording: Recording) -> Generator[np.ndarray, None, None]:
    seconds = recording.expected_samples // recording.sample_rate
    if not sys.stderr.isatty() or seconds <= 30:
        yield from blocks
        return
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
    with tqdm(desc=Path(recording.name).name, total=recording.expected_samples, bar_format=layout, leave=False) as bar:
        for block in blocks:
            bar.update(min(len(block), bar.total - bar.n))
            yield block
