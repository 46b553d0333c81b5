"""Encoding through FFmpeg's libraries, with the picture of the original if there is one."""

import contextlib
import fractions
import heapq
import io
import itertools
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, cast

import av
import numpy as np
from av.container import OutputContainer

from kerasep.audio import speakers
from kerasep.audio.encoding import pictures, vorbis
from kerasep.audio.encoding.formats import Encoding, is_lossless
from kerasep.errors import AudioError

_ENCODERS = {"mp3": "libmp3lame", "opus": "libopus"}
_DELAYS = {"aac": 1024, "ac3": 256, "eac3": 256, "mp2": 481, "mp3": 1105}  # samples
_SKIPS = struct.Struct("<II2x")  # the samples that a player drops from the start and the end of a packet
_STATING_THE_DELAY = ("3gp", "m4a", "matroska", "mov", "mp3", "mp4")
_SAMPLE_FORMATS = {16: ("s16", "s16p"), 24: ("s32", "s32p"), 32: ("flt", "fltp")}


def write(path: Path, encoding: Encoding, blocks: Iterable[np.ndarray]) -> None:
    """Raises `OSError`."""
    try:
        with path.open("wb") as file, _opened(file, encoding, blocks, path.parent) as (container, packets):
            for packet in packets:
                container.mux(packet)
    except av.FFmpegError as error:
        raise OSError(error.errno, f"FFmpeg cannot write it as {encoding.container} ({error.strerror})") from None


def check(encoding: Encoding, origin: object) -> None:
    """Writes a header to memory, so that what the encoder refuses is known before any sound is separated."""
    silence = [np.zeros((1, encoding.channels), np.float32)]
    try:
        with _opened(io.BytesIO(), encoding, silence, None) as (container, _):
            container.start_encoding()
    except (av.FFmpegError, OSError, ValueError):
        setting = f", {encoding.bitrate / 1000:g} kbit/s" if encoding.bitrate else ""
        setting += f", {encoding.bit_depth} bits" if encoding.bit_depth else ""
        raise AudioError(
            f"{origin}: cannot be written as {encoding.codec} in {encoding.container} with {encoding.channels} "
            f"channel(s) at {encoding.sample_rate} Hz{setting}. Choose another --format, --bitrate or --bit_depth."
        ) from None


def encoder_of(codec: str) -> av.Codec | None:
    try:
        encoder = av.Codec(_ENCODERS.get(codec, codec), "w")
    except ValueError:
        return None
    return encoder if codec == "vorbis" or not encoder.experimental else None


@contextlib.contextmanager
def _opened(
    file: IO[bytes], encoding: Encoding, blocks: Iterable[np.ndarray], scratch: Path | None
) -> Iterator[tuple[OutputContainer, Iterator[av.Packet]]]:
    """The container with all its streams, and their packets in the order of time."""
    with contextlib.ExitStack() as stack:
        container = stack.enter_context(_open_container(file, encoding))
        container.metadata.update(encoding.labels.tags)
        copied, track_tags = stack.enter_context(pictures.copied(container, encoding))
        if encoding.codec == "vorbis":
            stream, sound = stack.enter_context(vorbis.encoded(container, encoding, blocks, scratch))
        else:
            stream = _add_encoder(container, encoding)
            sound = _encoded(stream, encoding, blocks)
            sound = _with_whole_skips(sound) if encoding.container == "mp3" else sound
        stream.metadata.update(track_tags)
        yield container, heapq.merge(copied, sound, key=_seconds)


def _open_container(file: IO[bytes], encoding: Encoding) -> OutputContainer:
    muxer, options = encoding.container, {}
    if muxer == "m4a":  # FFmpeg's own muxer for it takes no cover
        muxer, options = "mp4", {"brand": "M4A "}
    elif muxer == "flac":
        options = {"metadata_header_padding": "0"}
    elif muxer == "aiff":
        options = {"write_id3v2": "1"}
    elif muxer == "wav" and "time_reference" in encoding.labels.tags:
        options = {"write_bext": "1"}
    return av.open(file, "w", format=muxer, container_options=options)


def _add_encoder(container: OutputContainer, encoding: Encoding) -> av.AudioStream:
    encoder = encoder_of(encoding.codec)
    assert encoder is not None
    rates = encoder.audio_rates or [encoding.sample_rate]
    rate = min((rate for rate in rates if rate >= encoding.sample_rate), default=max(rates))
    stream = cast(av.AudioStream, container.add_stream(encoder.name, rate=rate, layout=_layout(encoding)))
    offered = [sample_format.name for sample_format in encoder.audio_formats or ()]
    if fitting := [name for name in offered if name in _SAMPLE_FORMATS[encoding.bit_depth or 32]]:
        stream.codec_context.format = fitting[0]
    elif encoding.bit_depth:
        raise ValueError(encoding.bit_depth)
    if encoding.bitrate:
        stream.codec_context.bit_rate = encoding.bitrate
    return stream


def _layout(encoding: Encoding) -> str:
    if mask := encoding.labels.channel_mask or speakers.USUAL_MASKS.get(encoding.channels):
        return hex(mask)
    return f"{encoding.channels} channels" if is_lossless(encoding.codec) else f"{encoding.channels}c"


def _encoded(stream: av.AudioStream, encoding: Encoding, blocks: Iterable[np.ndarray]) -> Iterator[av.Packet]:
    # Where the container cannot say that the encoder adds samples in front, as many are left out to keep the time.
    # They are the input's own delay, since only --format=same writes such a container.
    left_out = 0 if encoding.container in _STATING_THE_DELAY else _DELAYS.get(encoding.codec, 0)
    end, layout = 0, _layout(encoding)
    for block in blocks:
        block, end = block[max(left_out - end, 0) :], end + len(block)
        if not len(block):
            continue
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(block, np.float32).reshape(1, -1), "flt", layout)
        frame.sample_rate, frame.time_base = encoding.sample_rate, fractions.Fraction(1, encoding.sample_rate)
        frame.pts = end - len(block)
        yield from stream.encode(frame)
    yield from stream.encode(None)


def _with_whole_skips(packets: Iterable[av.Packet]) -> Iterator[av.Packet]:
    """The MP3 encoder may spread its delay or its padding over two packets, of which the muxer states only one."""
    delay, padding = _DELAYS["mp3"], 0
    for packet, following in itertools.pairwise(itertools.chain(packets, [None])):
        assert packet is not None
        if packet.has_sidedata("skip_samples"):
            skips = packet.get_sidedata("skip_samples")
            padding += _SKIPS.unpack(bytes(skips))[1]
            skips.update(_SKIPS.pack(delay, padding if following is None else 0))
            packet.set_sidedata(skips)
        delay = 0
        yield packet


def _seconds(packet: av.Packet) -> float:
    ticks = packet.pts if packet.dts is None else packet.dts
    return float(ticks * packet.time_base) if ticks and packet.time_base else 0.0
