"""Encoding Vorbis through libsndfile, since PyAV comes without libvorbis."""

import contextlib
import fractions
import io
import struct
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

import av
import numpy as np
import soundfile
from av.container import OutputContainer

from kerasep.audio.decoding import ogg
from kerasep.audio.encoding.formats import Encoding
from kerasep.audio.source import read_at

# For each channel count, which of WAV's channels comes at each of Vorbis's places.
_ORDERS = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 4, 5, 3],
    7: [0, 2, 1, 5, 6, 4, 3],
    8: [0, 2, 1, 6, 7, 4, 5, 3],
}
_BLOCK_SAMPLES = 2**13  # the encoder overflows its stack on long blocks
_USUAL_LEVEL = 0.4
_BITRATE_AT, _BLOCK_SIZES_AT = 48, 56  # in the first page


@contextlib.contextmanager
def encoded(
    output: OutputContainer, encoding: Encoding, blocks: Iterable[np.ndarray], scratch: Path | None
) -> Iterator[tuple[av.AudioStream, Iterator[av.Packet]]]:
    """Adds a stream to `output`, and yields it with its packets. Raises `OSError`."""
    with tempfile.TemporaryFile(dir=scratch, buffering=0) as spool:
        samples = _write(spool, encoding, blocks)
        samples_in = ogg.vorbis_counter(read_at(spool, _BLOCK_SIZES_AT, 1)[0])
        spool.seek(0)
        with av.open(spool, "r", format="ogg") as container:
            stream = output.add_stream_from_template(container.streams.audio[0])
            contents = (bytes(packet) for packet in container.demux() if packet.size)
            yield stream, _stamped(contents, samples_in, samples, stream)


def _stamped(
    contents: Iterable[bytes], samples_in: Callable[[bytes], int], samples: int, stream: av.AudioStream
) -> Iterator[av.Packet]:
    """FFmpeg misreads the times in libsndfile's files, so they are counted anew. The first packet gives no sound."""
    position = None
    for content in contents:
        packet, length = av.Packet(content), samples_in(content)
        position = -length if position is None else position
        packet.stream, packet.time_base = stream, fractions.Fraction(1, stream.codec_context.sample_rate)
        packet.pts = packet.dts = position
        packet.duration, packet.is_keyframe = max(min(length, samples - position), 1), True
        yield packet
        position += length
        if position >= samples:
            return


def _write(file: IO[bytes], encoding: Encoding, blocks: Iterable[np.ndarray]) -> int:
    order = _ORDERS.get(encoding.channels, list(range(encoding.channels)))
    try:
        with _open(file.fileno(), encoding, _level(encoding)) as sound:
            for block in blocks:
                for start in range(0, len(block), _BLOCK_SAMPLES):
                    sound.write(block[start : start + _BLOCK_SAMPLES, order])
            return sound.frames
    except (soundfile.SoundFileError, AssertionError):
        raise OSError("the Vorbis encoder could not finish. Is the disk full?") from None


def _open(file: IO[bytes] | int, encoding: Encoding, level: float) -> soundfile.SoundFile:
    rate, channels = encoding.sample_rate, encoding.channels
    return soundfile.SoundFile(file, "w", rate, channels, "VORBIS", None, "OGG", False, compression_level=level)


def _level(encoding: Encoding) -> float:
    """libsndfile takes no bit rate, so this finds the level whose header states the nearest."""
    if not (wanted := encoding.bitrate):
        return _USUAL_LEVEL

    def distance(level: float) -> int:
        with _open(file := io.BytesIO(), encoding, level) as sound:
            sound.write(np.zeros((1, encoding.channels)))
        return abs(struct.unpack_from("<i", file.getvalue(), _BITRATE_AT)[0] - wanted)

    return min(sorted(np.linspace(0, 1, 11), key=lambda level: abs(level - _USUAL_LEVEL)), key=distance)
