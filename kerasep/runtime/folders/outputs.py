"""Writes one recording's sources to their files."""

import contextlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from kerasep.audio import Reader, scale, writing
from kerasep.audio.encoding.formats import Encoding
from kerasep.audio.encoding.wav import WavWriter
from kerasep.runtime.selection import Selection

_LOUDNESS_SECONDS = 0.5


class Levels:
    """Each source's power in its loudest half second: a talker who says one word is not silent."""

    def __init__(self, sample_rate: int) -> None:
        self._window, self._position = max(round(_LOUDNESS_SECONDS * sample_rate), 1), 0
        self._loudest = self._power = np.zeros(1)

    def add(self, block: np.ndarray) -> None:
        """Takes the next `(samples, sources, channels)`."""
        for part in np.split(block, range(-self._position % self._window, len(block), self._window)):
            earlier = self._power if self._position % self._window else 0
            self._power = earlier + np.einsum("tsc,tsc->s", part, part, dtype=np.float64)
            self._loudest, self._position = np.maximum(self._loudest, self._power), self._position + len(part)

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
        for block in blocks:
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
