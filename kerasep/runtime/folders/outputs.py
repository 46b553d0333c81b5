"""One recording's output files, which appear together and complete, or not at all."""

import contextlib
import itertools
import os
import secrets
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from kerasep import files
from kerasep.audio import Reader, writing
from kerasep.errors import AudioError
from kerasep.runtime.stages.blocks import Queue
from kerasep.runtime.stages.recording import Recording

_LOUDNESS_SECONDS = 0.5


def identity(path: Path) -> tuple[int, int] | None:
    """The same for every name and link of one file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


@contextlib.contextmanager
def staged(folder: Path, names: Sequence[str], overwrite: bool, inputs: Collection[object]) -> Iterator[Path]:
    """Yields a hidden folder whose files move to `folder` if the block succeeds.

    Those of `names` that the block did not write are removed from `folder`, so that no earlier run's file is left
    among the new ones. `inputs` holds the `identity` of files that are never to be replaced.
    """

    def check(targets: Iterable[Path]) -> None:
        for target in filter(os.path.lexists, targets):
            if identity(target) in inputs:
                raise AudioError(f"{target} is one of the inputs. Choose another --output_dir.")
            if not overwrite:
                raise AudioError(f"{target} exists. Add --overwrite, or choose another --output_dir.")
            if target.is_dir():
                raise AudioError(f"{target} is a folder. Move it, or choose another --output_dir.")

    check(folder / name for name in names)
    created = list(itertools.takewhile(lambda parent: not parent.exists(), (folder, *folder.parents)))
    stage = folder / f"{files.PARTIAL_PREFIX}{secrets.token_hex(4)}"
    try:
        stage.mkdir(parents=True)
        yield stage
        written = [path.name for path in stage.iterdir()]
        check(folder / name for name in written)
        for name in written:
            (stage / name).replace(folder / name)
        for name in set(names) - set(written):
            (folder / name).unlink(missing_ok=True)
    finally:
        with contextlib.suppress(OSError):  # removing the new folders stops at the first that is in use
            files.remove(stage)
            for parent in created:
                parent.rmdir()


class Levels:
    """Each source's peak, and its power in its loudest half second: a talker who says one word is not silent."""

    def __init__(self, num_sources: int, sample_rate: int) -> None:
        self.window = max(round(_LOUDNESS_SECONDS * sample_rate), 1)
        self.peak = 0.0
        self._loudest = np.zeros(num_sources)

    def add(self, block: np.ndarray) -> None:
        """Takes one `window` of `(samples, sources, channels)`."""
        self.peak = max(self.peak, float(np.abs(block).max()))
        self._loudest = np.maximum(self._loudest, np.einsum("tsc,tsc->s", block, block, dtype=np.float64))

    def audible(self, silence_db: float | None) -> np.ndarray:
        """Which sources come within `silence_db` of the loudest. With None, all count."""
        if silence_db is None:
            return np.ones(len(self._loudest), bool)
        return self._loudest > self._loudest.max() * 10 ** (-silence_db / 10)


def write_sources(
    blocks: Iterable[np.ndarray], paths: Sequence[Path], recording: Recording, silence_db: float | None
) -> list[Path]:
    """Writes each source of `(samples, sources, channels)` blocks to its path, and returns the paths not left out.

    FLAC and MP3 are made from WAV files, because the gain that keeps them from clipping is known only at the end. It
    is the same for all sources.
    """
    levels, waves = Levels(len(paths), recording.sample_rate), [path.with_suffix(".wav") for path in paths]
    with contextlib.ExitStack() as stack:
        writers = [
            stack.enter_context(contextlib.closing(writing.WavWriter(wave, recording.sample_rate, recording.channels)))
            for wave in waves
        ]
        for block in Queue(blocks).chunks(levels.window):
            levels.add(block)
            for index, writer in enumerate(writers):
                writer.write(block[:, index])
    file_format, audible = paths[0].suffix[1:], levels.audible(silence_db)
    gain = writing.fitting_gain(file_format, levels.peak, recording.name)
    for wave, path, keep in zip(waves, paths, audible, strict=True):
        if keep and path != wave:
            with Reader(wave) as reader:
                scaled = (gain * block for block in reader)
                writing.write_blocks(path, file_format, scaled, recording.sample_rate, recording.channels)
        if not keep or path != wave:
            wave.unlink()
    return list(itertools.compress(paths, audible))
