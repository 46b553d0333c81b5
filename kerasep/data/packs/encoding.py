"""Makes the members of a pack, in the workers."""

import io
from pathlib import Path

import numpy as np
import soundfile

from kerasep.data.augmentation.effects import OPUS_RATES, nearest_above
from kerasep.data.augmentation.rooms import LONGEST_SECONDS
from kerasep.data.mixing.cache import decoded
from kerasep.data.mixing.screening import is_silent
from kerasep.data.readers.index import Recording, cause
from kerasep.errors import AudioError

# A suffix and the file's bytes, or why there are none.
Encoded = tuple[str, bytes] | str

_EFFORT = "5"  # of 10: half the time, at about the same quality
_CODED = (".opus", ".ogg", ".mp3")
_PEAK = 0.99
_QUIET = 0.03


def encoded(recording: Recording, sample_rate: int, bitrate: int | None, is_room: bool) -> Encoded:
    """As Opus, or without a `bitrate` as FLAC. A lossy file that is small enough stays as it is."""
    try:
        path = Path(recording.path)
        if path.suffix.lower() in _CODED and not (recording.excerpt or is_room):
            original = path.read_bytes()
            if not bitrate or 8 * len(original) <= 1.05 * bitrate * recording.seconds:
                return path.suffix.lower(), original
        rate = min(sample_rate, recording.sample_rate or sample_rate)
        rate = nearest_above(rate, OPUS_RATES) if bitrate and not is_room else rate
        signal = np.concatenate(list(decoded(recording.path, rate, recording.excerpt)))
    except (AudioError, OSError) as error:
        return cause(error, recording.path)
    if is_silent(peak := float(np.abs(signal).max()), float(signal.mean()), float(signal.var(dtype=np.float64))):
        return "is silent."
    if is_room:
        return response(signal, rate)
    # Mixing sets the levels anew, and both formats would lose what is very quiet, or clip what is too loud.
    signal = signal if _QUIET <= peak <= 1 else signal * (_PEAK / peak)
    return _opus(signal, rate, bitrate) if bitrate and signal.shape[1] <= 2 else _flac(signal, rate)


def response(signal: np.ndarray, sample_rate: int) -> tuple[str, bytes]:
    """An impulse response, as far as it is ever used."""
    end = int(np.abs(signal).argmax(axis=0).max() + (LONGEST_SECONDS + 0.01) * sample_rate)
    return _flac(signal[:end] * (_PEAK / np.abs(signal).max()), sample_rate)


def _flac(signal: np.ndarray, sample_rate: int) -> tuple[str, bytes]:
    file, container = io.BytesIO(), "flac" if signal.shape[1] <= 8 else "wav"
    soundfile.write(file, signal, sample_rate, "PCM_16", format=container)
    return f".{container}", file.getvalue()


def _opus(signal: np.ndarray, sample_rate: int, bitrate: int) -> tuple[str, bytes]:
    """Through FFmpeg, since libsndfile takes no bit rate."""
    import av

    file, layout = io.BytesIO(), ("mono", "stereo")[signal.shape[1] - 1]
    frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(signal).reshape(1, -1), "flt", layout)
    frame.sample_rate, frame.pts = sample_rate, 0
    with av.open(file, "w", format="opus", options={"fflags": "+bitexact"}) as container:
        options = {"b": str(bitrate), "compression_level": _EFFORT, "vbr": "constrained"}
        stream = container.add_stream("libopus", sample_rate, options, format="flt", layout=layout)
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return ".opus", file.getvalue()
