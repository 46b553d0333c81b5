"""Opening a file with FFmpeg's libraries, and finding the sound track in it."""

import contextlib
from typing import Any, BinaryIO

import av

from kerasep.errors import AudioError

# Playlists and other formats that point to further files or addresses are left out.
_CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dsf,dts,eac3,flac,flv,loas,matroska,mov,mp3,mpc,mpc8,mpeg,mpegts,mxf,"
    "nistsphere,ogg,rm,shn,tta,voc,w64,wav,wv"
)
_MOST_TRACKS_TO_LIST = 16
# From version 19 PyAV escapes the bytes of a tag that are not UTF-8 by itself, and has no such argument.
_TAG_ERRORS: dict[str, Any] = {"metadata_errors": "surrogateescape"} if int(av.__version__.split(".")[0]) < 19 else {}


def open_container(file: BinaryIO, name: str, ignore_length: bool = False) -> av.container.InputContainer:
    options = {"format_whitelist": _CONTAINERS, "protocol_whitelist": "none"}
    if ignore_length:
        options["ignore_length"] = "1"
    file.seek(0)
    try:
        return av.open(file, "r", container_options=options, **_TAG_ERRORS)
    except (av.FFmpegError, OSError):
        raise AudioError(f"{name}: is not audio in a known format, or its header is damaged or cut off.") from None


def sound_track(container: av.container.InputContainer, name: str, track: int | None) -> av.AudioStream:
    """The track with that number, or the one that a player would choose."""
    tracks = container.streams.audio
    if track and tracks and track > len(tracks):
        raise AudioError(f"{name}: has no sound track {track}, only {listed_tracks(container)}.")
    number = track or (1 if container.format.name == "ogg" else None)  # Ogg marks no track as the main one
    stream = tracks[number - 1] if number and tracks else container.streams.best("audio")
    if not isinstance(stream, av.AudioStream) or stream.codec_context is None or not stream.codec_context.sample_rate:
        others = f" Choose another with --track: {listed_tracks(container)}." if len(tracks) > 1 else ""
        raise AudioError(f"{name}: has no sound track {f'{track} ' if track else ''}that can be decoded.{others}")
    return stream


def listed_tracks(container: av.container.InputContainer) -> str:
    tracks = container.streams.audio
    listed = [f"{number} ({_described(track)})" for number, track in enumerate(tracks[:_MOST_TRACKS_TO_LIST], 1)]
    return ", ".join(listed + ["and more"] * (len(tracks) > len(listed)))


def packets_span(file: BinaryIO, name: str) -> tuple[int, int]:
    """The timestamp of a FLAC file's first frame, and the samples in all of them. Nothing is decoded."""
    with open_container(file, name) as container, contextlib.suppress(av.FFmpegError):
        packets = container.demux(sound_track(container, name, None))
        first = next(packets)
        return first.pts or 0, (first.duration or 0) + sum(packet.duration or 0 for packet in packets)
    return 0, 0


def is_cover(stream: av.stream.Stream) -> bool:
    return bool(stream.disposition & av.stream.Disposition.attached_pic)


def lead_in(track: av.AudioStream, first_timestamp: float) -> float:
    """The seconds for which the picture or another track has played when this track's sound starts."""
    assert isinstance(track.container, av.container.InputContainer)
    streams, own_start = track.container.streams, _start(track)
    leads = [
        first_timestamp - start for one in streams.video if not is_cover(one) and (start := _start(one)) is not None
    ]
    if own_start is not None:  # what a track states as its start includes its encoder's delay, so like goes with like
        leads += [own_start - start for other in streams.audio if (start := _start(other)) is not None]
    return max([0.0, *leads])


def _start(stream: av.stream.Stream) -> float | None:
    return None if stream.start_time is None or not stream.time_base else float(stream.start_time * stream.time_base)


def _described(track: av.AudioStream) -> str:
    tags = {key.lower(): value for key, value in track.metadata.items()}
    title = tags.get("title") or tags.get("name") or tags.get("handler_name", "").replace("SoundHandler", "")
    language = tags.get("language", "")
    facts = [repr(title[:60]) if title else "", language if language.isalpha() and language != "und" else ""]
    if track.codec_context is not None:
        facts += [track.codec_context.codec.canonical_name, track.codec_context.layout.name]
    return ", ".join(filter(None, facts)) or "unknown"
