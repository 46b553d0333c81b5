"""Writes one recording's sources to their files."""

import contextlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from kerasep.audio import Reader, scale, writing
from kerasep.audio.encoding.formats import Encoding
from kerasep.audio.encoding.wav import WavWriter
from kerasep.runtime.selection import Selection
from kerasep.runtime.stages.blocks import Queue

_LOUDNESS_SECONDS = 0.5


class Levels:
    """Each source's power in its loudest half second: a talker who says one word is not silent."""

    def __init__(self, sample_rate: int) -> None:
        self.window = max(round(_LOUDNESS_SECONDS * sample_rate), 1)
        self._loudest = np.zeros(1)

    def add(self, block: np.ndarray) -> None:
        """Takes one `window` of `(samples, sources, channels)`."""
        self._loudest = np.maximum(self._loudest, np.einsum("tsc,tsc->s", block, block, dtype=np.float64))

    def audible(self, silence_db: float | None) -> np.ndarray:
        """Which sources come within `silence_db` of the loudest. With None, all count."""
        if silence_db is None:
            return np.ones(len(self._loudest), bool)
        return self._loudest > self._loudest.max() * 10 ** (-silence_db / 10)


def write_sources(
    blocks: Iterable[np.ndarray],
    selection: Selection,
    paths: Sequence[Path],
    encoding: Encoding,
    silence_db: float | None,
    origin: str,
) -> np.ndarray:
    """Writes the chosen, audible sources of `(samples, sources, channels)` blocks. Returns which of all are audible.

    Other encodings are made from float WAV, because the gain that keeps them from clipping is known only at the end. It
    is the same for all sources.
    """
    direct = (encoding.container, encoding.codec) == ("wav", "pcm_f32le")
    first_pass = encoding if direct else Encoding(encoding.sample_rate, encoding.channels)
    waves = [path if direct else path.with_name(f"{path.suffix}.float") for path in paths]
    levels, peak = Levels(encoding.sample_rate), 0.0
    with contextlib.ExitStack() as stack:
        writers = [stack.enter_context(contextlib.closing(WavWriter(wave, first_pass))) for wave in waves]
        for block in Queue(blocks).chunks(levels.window):
            levels.add(block)
            chosen = selection.apply(block)
            peak = max(peak, scale.peak_of(chosen))
            for index, writer in enumerate(writers):
                writer.write(chosen[:, index])
    audible = levels.audible(silence_db)
    gain = writing.fitting_gain(encoding, peak, origin)
    for wave, path, keep in zip(waves, paths, audible[selection.indices], strict=True):
        if keep and not direct:
            with Reader(wave) as reader:
                writing.write_blocks(path, encoding, (gain * block for block in reader))
        if not keep or not direct:
            wave.unlink()
    return audible
