"""Writing recordings."""

import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from kerasep.audio import limits, scale
from kerasep.audio.encoding import formats, wav
from kerasep.audio.encoding.formats import Encoding
from kerasep.errors import AudioError
from kerasep.host import files

_logger = logging.getLogger(__name__)

_BLOCK_SAMPLES = 2**16


def write(path: files.PathLike, array: np.ndarray, sample_rate: int) -> None:
    """Writes `(samples[, channels])` atomically, as the float WAV, 24-bit FLAC or MP3 that the extension names.

    Full scale is 1 for floats, and that of their type for integers. WAV keeps peaks beyond it. For FLAC and MP3 such a
    signal is turned down, never clipped.
    """
    path, array = Path(path), scale.as_floats(np.asarray(array), path)
    if array.ndim not in (1, 2) or not np.isfinite(array).all():
        raise AudioError(f"{path}: only finite samples of shape (samples[, channels]) can be written.")
    array = array[:, None] if array.ndim == 1 else array
    sample_rate = limits.check_sample_rate(sample_rate, path)
    encoding = formats.named(path.suffix[1:].lower(), sample_rate, array.shape[1], path)
    gain = fitting_gain(encoding, scale.peak_of(array), path)
    blocks = (gain * array[start : start + _BLOCK_SAMPLES] for start in range(0, len(array), _BLOCK_SAMPLES))
    try:
        with files.atomic(path) as partial:
            write_blocks(partial, encoding, blocks)
    except OSError as error:
        raise AudioError(f"{path}: cannot be written: {error.strerror or error}.") from None


def fitting_gain(encoding: Encoding, peak: float, origin: object) -> float:
    """The gain, at most 1, under which the encoding does not clip `peak`."""
    if peak <= encoding.full_scale:
        return 1.0
    gain = 0.999 * encoding.full_scale / peak
    _logger.warning(
        "%s: turned down by %.1f dB so as not to clip. Float WAV keeps any level.", origin, -20 * np.log10(gain)
    )
    return gain


def write_blocks(path: Path, encoding: Encoding, blocks: Iterable[np.ndarray]) -> None:
    """Writes float32 `(samples, channels)` blocks straight to `path`. Raises `OSError`."""
    if wav.writes(encoding):
        wav.write(path, encoding, blocks)
        return
    from kerasep.audio.encoding import muxing  # slow to import, and most files do without

    muxing.write(path, encoding, blocks)
