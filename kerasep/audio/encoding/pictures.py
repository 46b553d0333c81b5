"""Copies the picture, cover, subtitles and chapters of the original into an output, without decoding them."""

import contextlib
from collections.abc import Iterator, Mapping

import av
from av.container import InputContainer, OutputContainer
from av.stream import Stream

from kerasep.audio.decoding import containers
from kerasep.audio.decoding.timeline import LEAST_RESTART
from kerasep.audio.encoding.formats import Encoding
from kerasep.audio.labels import descriptive

_WITH_COVERS = ("mp3", "flac", "m4a", "mp4", "aiff")
_COVER_CODECS = ("mjpeg", "png")


@contextlib.contextmanager
def copied(output: OutputContainer, encoding: Encoding) -> Iterator[tuple[Iterator[av.Packet], Mapping[str, str]]]:
    """Adds the streams to `output`. Yields their packets, and the tags of the sound track that is being replaced."""
    if encoding.original is None:
        yield iter(()), {}
        return
    source, track, origin = encoding.original
    with source.open() as file, containers.open_container(file, source.name) as original:
        copies = {}
        for stream in (*original.streams.video, *original.streams.subtitles):
            if containers.is_cover(stream) and not _takes_cover(encoding.container, stream):
                continue
            try:
                copy = copies[stream.index] = output.add_stream_from_template(stream, opaque=True)
            except ValueError:
                source.warn(f"its {stream.type} stream {stream.index} cannot be copied, and is left out.")
                continue
            copy.metadata.clear()
            copy.metadata.update(descriptive(stream.metadata))
            copy.disposition = stream.disposition
        if chapters := original.chapters():
            output.set_chapters([{**chapter, "metadata": descriptive(chapter["metadata"])} for chapter in chapters])
        sound = containers.sound_track(original, source.name, track)
        yield _moved(original, copies, origin), descriptive(sound.metadata)


def _moved(container: InputContainer, copies: Mapping[int, Stream], origin: float) -> Iterator[av.Packet]:
    """The packets of some streams, addressed to their copies, with `origin` as time zero.

    Where the timestamps of a joined file start again, the picture runs on, as the sound does.
    """
    latest: dict[int, tuple[float, float]] = {}
    for packet in container.demux([container.streams[index] for index in copies]) if copies else ():
        if not packet.size:
            continue
        if packet.stream.type == "video" and packet.dts is not None and packet.time_base:
            start = float(packet.dts * packet.time_base)
            before, end = latest.get(packet.stream.index, (start, start))
            if start < before - LEAST_RESTART:
                origin, latest = origin + start - end, {}
            latest[packet.stream.index] = start, start + float((packet.duration or 1) * packet.time_base)
        ticks = round(origin / packet.time_base) if packet.time_base and not containers.is_cover(packet.stream) else 0
        packet.pts, packet.dts = (None if stamp is None else stamp - ticks for stamp in (packet.pts, packet.dts))
        packet.stream = copies[packet.stream.index]
        yield packet


def _takes_cover(container: str, stream: Stream) -> bool:
    context = stream.codec_context
    usable = isinstance(context, av.VideoCodecContext) and context.name in _COVER_CODECS and context.width > 0
    return usable and container in _WITH_COVERS
