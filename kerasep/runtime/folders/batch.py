"""Separating files into folders, where one bad file does not stop the rest."""

import contextlib
import dataclasses
import itertools
import logging
import sys
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path

import numpy as np

from kerasep.audio import ecg, writing
from kerasep.errors import AudioError, Error, ModelError, SettingError
from kerasep.runtime.folders import jobs, outputs
from kerasep.runtime.separator import Separator
from kerasep.runtime.stages.blocks import Queue
from kerasep.runtime.stages.pipeline import Pipeline
from kerasep.runtime.stages.recording import Recording

CENTROIDS_NAME = "centroids.npy"

_logger = logging.getLogger(__name__)

_LEAST_AUDIO_RATE = 4000  # a model that works below it is taken to be for ECG


@dataclasses.dataclass(frozen=True)
class Options:
    """The flags of `kerasep separate`. With `silence_db` None, no source is dropped."""

    output_dir: Path
    file_format: str = "wav"
    overwrite: bool = False
    silence_db: float | None = None
    centroids: Path | None = None
    save_centroids: bool = False
    sample_rate: int | None = None


class Batch:
    def __init__(self, separator: Separator, options: Options) -> None:
        self._separator, self._pipeline, self._options = separator, Pipeline(separator.backend), options
        self._centroids = self._read_centroids(options.centroids) if options.centroids else None
        self._inputs: set[tuple[int, int] | None] = set()
        if options.save_centroids:
            self._pipeline.require_clustering()

    def run(self, arguments: Sequence[str]) -> bool:
        """Prints the files it writes, logs each failure, and returns whether all went well."""
        planned = jobs.plan(arguments, self._options.output_dir, self._is_ecg)
        self._inputs = {outputs.identity(job.path) for job in planned} - {None}
        failures = 0
        for job in planned:
            try:
                written = self._separate(job)
            except (Error, OSError) as error:
                failures += 1
                _logger.error("kerasep separate: %s", _describe(error, job))
                continue
            for path in written:
                print(job.folder / path.name, flush=True)
            if self._options.silence_db is not None:
                print(f"{job.path}: {len(written)} of {len(self._separator.source_names)} sources are not silent.")
        if failures and len(planned) > 1:
            _logger.error("kerasep separate: %d of %d inputs failed.", failures, len(planned))
        return not failures

    def _is_ecg(self, path: Path) -> bool:
        return self._separator.sample_rate < _LEAST_AUDIO_RATE and ecg.is_ecg(path)

    def _separate(self, job: jobs.Job) -> list[Path]:
        if job.problem:
            raise AudioError(f"{job.path}: {job.problem}")
        if self._is_ecg(job.path):
            return self._separate_ecg(job)
        try:
            recording = Recording.from_file(job.path)
        except AudioError:
            if ecg.is_ecg(job.path):
                raise AudioError(f"{job.path}: is a table or an ECG, not audio. Try --model=fetal-ecg.") from None
            raise
        return self._separate_audio(job, recording)

    def _separate_audio(self, job: jobs.Job, recording: Recording) -> list[Path]:
        options, centroids = self._options, self._centroids
        writing.check_format(options.file_format, recording.sample_rate, recording.channels, job.path)
        names = [f"{name}.{options.file_format}" for name in self._separator.source_names]
        extra = [CENTROIDS_NAME] if options.save_centroids else []
        with outputs.staged(job.folder, names + extra, options.overwrite, self._inputs) as stage:
            if options.save_centroids:
                centroids = self._pipeline.centroids(recording) if centroids is None else centroids
                np.save(stage / CENTROIDS_NAME, centroids)
            with contextlib.closing(_with_progress(self._pipeline.separate(recording, centroids), recording)) as blocks:
                return outputs.write_sources(blocks, [stage / name for name in names], recording, options.silence_db)

    def _separate_ecg(self, job: jobs.Job) -> list[Path]:
        """Leads are separated one by one: each sees the hearts in another shape."""
        options, names = self._options, self._separator.source_names
        if options.save_centroids:
            raise SettingError("--save_centroids is for audio: every lead of an ECG has centroids of its own.")
        like = ecg.read_ecg(job.path, options.sample_rate)
        with outputs.staged(
            job.folder, [name + like.suffix for name in names], options.overwrite, self._inputs
        ) as stage:
            leads = [self._separator.separate(lead, like.sample_rate, self._centroids) for lead in like.signals.T]
            sources, levels = np.stack(leads, axis=2), outputs.Levels(len(names), like.sample_rate)
            for block in Queue([sources.swapaxes(0, 1)]).chunks(levels.window):
                levels.add(block)
            kept = itertools.compress(zip(names, sources, strict=True), levels.audible(options.silence_db))
            return [ecg.write_ecg(stage, name, signals, like=like) for name, signals in kept]

    def _read_centroids(self, path: Path) -> np.ndarray:
        try:
            # Mapping the file means that a false shape in its header allocates nothing.
            return self._pipeline.checked_centroids(np.lib.format.open_memmap(path, mode="r"))
        except SettingError as error:
            raise SettingError(f"{path}: {error}") from None
        except (ValueError, EOFError):
            raise SettingError(f"{path}: is not a file that --save_centroids wrote.") from None


def _describe(error: Error | OSError, job: jobs.Job) -> str:
    if isinstance(error, OSError):
        return f"{job.path}: cannot write to {job.folder}: {str(error.strerror or error).rstrip('.')}."
    named = str(error).startswith(str(job.path)) and not isinstance(error, ModelError)
    return str(error) if named else f"{job.path}: {error}"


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
