"""Separating files into folders, where one bad file does not stop the rest."""

import collections
import contextlib
import dataclasses
import itertools
import logging
import os
import sys
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path

import numpy as np

from kerasep.audio import ecg
from kerasep.audio.encoding.choosing import Request
from kerasep.audio.source import Source
from kerasep.errors import AudioError, Error, ModelError, SettingError
from kerasep.metadata import MAX_SOURCES, numbered_names
from kerasep.runtime.folders import jobs, outputs, stamps, standard_input
from kerasep.runtime.folders.naming import Template
from kerasep.runtime.folders.placing import Placer, identity
from kerasep.runtime.selection import Selection
from kerasep.runtime.separator import Separator
from kerasep.runtime.stages.pipeline import LEAST_AUDIO_RATE, Pipeline
from kerasep.runtime.stages.recording import Recording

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


class Batch:
    def __init__(self, separator: Separator, selection: Selection, options: Options) -> None:
        self._separator, self._pipeline = separator, Pipeline(separator.backend)
        self._selection, self._options = selection, options
        self._takes_ecg = separator.sample_rate < LEAST_AUDIO_RATE
        self._centroids = self._read_centroids(options.centroids) if options.centroids else None
        options.template.require("source", len(selection.names), "sources")
        if options.save_centroids:
            self._pipeline.require_clustering()
        self._digest = stamps.digest(
            [*options.model_files, *filter(None, [options.centroids])],
            *(separator.source_names, selection.gain, options.encoding, options.track, options.silence_db),
        )
        self._skipped = 0

    def run(self, arguments: Sequence[str]) -> bool:
        """Prints the files it writes, logs each failure, and returns whether all went well."""
        options = self._options
        with standard_input.spooled() if "-" in arguments else contextlib.nullcontext() as piped:
            planned = jobs.plan(arguments, options.output_dir, self._is_ecg, piped)
            sharing_a_folder = collections.Counter(job.folder for job in planned if not job.problem)
            options.template.require("stem", max(sharing_a_folder.values(), default=0), "recordings")
            inputs = [identity(path) for job in planned for path in ecg.files_of(job.path)]
            redirected = [standard_input.redirected_file()] if piped else []
            placer = Placer(options.template, options.overwrite, inputs + redirected, self._stale_sources())
            failures = sum(not self._attempt(job, placer) for job in planned)
        if self._skipped:
            _logger.info("Skipped %d recording(s) that this model has separated already.", self._skipped)
        if failures and len(planned) > 1:
            _logger.error("kerasep separate: %d of %d inputs failed.", failures, len(planned))
        return not failures

    def _attempt(self, job: jobs.Job, placer: Placer) -> bool:
        try:
            if job.problem:
                raise AudioError(f"{job.name}: {job.problem}")
            separate = self._separate_ecg if self._is_ecg(job.path) else self._separate_audio
            result = separate(job, placer)
        except (Error, OSError, MemoryError) as error:
            _logger.error("kerasep separate: %s", _describe(error, job))
            return False
        if result is None:
            self._skipped += 1
            return True
        targets, audible = result
        for target in itertools.compress(targets, audible[self._selection.indices]):
            print(job.folder / target, flush=True)
        if self._options.silence_db is not None:
            print(f"{job.name}: {audible.sum()} of {len(audible)} sources are not silent.")
        return True

    def _stale_sources(self) -> Sequence[str]:
        """The further numbers of a model that had more sources. Named sources, and a run with --only, have none."""
        count = len(self._separator.source_names)
        numbered = numbered_names(MAX_SOURCES)
        return numbered[count:] if tuple(self._selection.names) == numbered[:count] else ()

    def _is_ecg(self, path: Path) -> bool:
        return self._takes_ecg and ecg.is_ecg(path)

    def _targets(self, job: jobs.Job, suffix: str) -> list[Path]:
        return [self._options.template.path(job.stem, name, suffix) for name in self._selection.names]

    def _separate_audio(self, job: jobs.Job, placer: Placer) -> tuple[list[Path], np.ndarray] | None:
        """The chosen sources' paths under the job's folder and which of all are audible, or None if it was done."""
        options, centroids, source = self._options, self._centroids, Source(job.path, job.name)
        try:
            recording = Recording.from_file(source, options.track)
        except AudioError:
            if self._takes_ecg and ecg.is_named_as_table(job.path):
                return self._separate_ecg(job, placer)
            if ecg.is_ecg(job.path):
                raise AudioError(f"{job.name}: is a table or an ECG, not audio. Try --model=fetal-ecg.") from None
            raise
        stamp = stamps.stamp(job.path, self._digest)
        encoding = options.encoding.encoding_for(
            source, options.track, recording.sample_rate, recording.channels, stamp
        )
        targets = self._targets(job, encoding.suffix)
        extra = [options.template.path(job.stem, "centroids", ".npy")] if options.save_centroids else []
        existing = [target for target in targets + extra if os.path.lexists(job.folder / target)]
        required = targets + extra if options.silence_db is None else extra
        found = set()
        if not options.overwrite and set(required) <= set(existing):
            found = {stamps.stamp_in(job.folder / target) for target in existing if target not in extra}
        if found == {stamp}:
            return None
        with placer.staged(job, targets + extra, may_repeat=found == {None}) as paths:
            if options.save_centroids:
                centroids = self._pipeline.centroids(recording) if centroids is None else centroids
                np.save(paths[-1], centroids)
            with contextlib.closing(_with_progress(self._pipeline.separate(recording, centroids), recording)) as blocks:
                waves = paths[: len(targets)]
                audible = outputs.write_sources(blocks, self._selection, waves, encoding, options.silence_db, job.name)
        return targets, audible

    def _separate_ecg(self, job: jobs.Job, placer: Placer) -> tuple[list[Path], np.ndarray]:
        """Leads are separated one by one: each sees the hearts in another shape."""
        options = self._options
        if options.save_centroids:
            raise SettingError("--save_centroids is for audio: every lead of an ECG has centroids of its own.")
        if options.encoding.bit_depth or options.encoding.bitrate or options.track not in (None, 1):
            raise SettingError("--track, --bit_depth and --bitrate are for audio, and this is an ECG.")
        like = ecg.read_ecg(job.path, options.sample_rate)
        targets = self._targets(job, like.suffix)
        with placer.staged(job, targets, may_repeat=True) as paths:
            leads = [self._separator.separate(lead, like.sample_rate, self._centroids) for lead in like.signals.T]
            sources, levels = np.stack(leads, axis=2).swapaxes(0, 1), outputs.Levels(like.sample_rate)
            levels.add(sources)
            audible = levels.audible(options.silence_db)
            chosen = zip(paths, self._selection.apply(sources).swapaxes(0, 1), strict=True)
            for path, signals in itertools.compress(chosen, audible[self._selection.indices]):
                ecg.write_ecg(path.parent, path.stem, signals, like=like)
        return targets, audible

    def _read_centroids(self, path: Path) -> np.ndarray:
        try:
            # Mapping the file means that a false shape in its header allocates nothing.
            return self._pipeline.checked_centroids(np.lib.format.open_memmap(path, mode="r"))
        except SettingError as error:
            raise SettingError(f"{path}: {error}") from None
        except (ValueError, EOFError):
            raise SettingError(f"{path}: is not a file that --save_centroids wrote.") from None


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
