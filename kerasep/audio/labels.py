"""What a file says about its sound, and passes on to the files that are made from it."""

import contextlib
import dataclasses
import re
import struct
from collections.abc import Iterator, Mapping
from typing import BinaryIO

from kerasep.audio import speakers
from kerasep.audio.decoding import headers
from kerasep.audio.source import Source, read_at
from kerasep.errors import AudioError

_INFO_TAGS = {
    b"INAM": "title",
    b"IART": "artist",
    b"IPRD": "album",
    b"ICRD": "date",
    b"ICMT": "comment",
    b"IGNR": "genre",
    b"IPRT": "track",
    b"ICOP": "copyright",
    b"ILNG": "language",
    b"ITCH": "encoded_by",
}
_ID3_CHUNKS = (b"id3 ", b"ID3 ")
_KEPT_CHUNKS = (b"bext", b"iXML", b"cue ", b"LIST", *_ID3_CHUNKS)
_MOST_CHUNK_BYTES = 2**24
# These describe the old encoding or the old loudness.
_OUTDATED_TAGS = re.compile(
    r"encoder.*|\w+_brands?|minor_version|handler_name|vendor_id|duration|tlen|bps.*|number_of_.*|_statistics_.*"
    r"|replaygain_.*|r128_.*|mp3gain_.*|itun(smpb|norm)|waveformatextensible_.*|id3v2_priv.*|wmfsdk.*|isvbr"
)
_EXTENSIBLE = b"\xfe\xff"
_BEXT_BYTES = 602
_BEXT_DESCRIPTION, _BEXT_TIME_REFERENCE = slice(0, 256), slice(338, 346)
_BEXT_VERSION, _BEXT_LOUDNESS = slice(346, 348), slice(412, 422)


@dataclasses.dataclass(frozen=True)
class Labels:
    """What outputs keep of a recording besides its sound.

    Attributes:
        channel_mask: WAV's, or 0 if the loudspeakers are not known.
        tags: Under FFmpeg's names. A Broadcast WAV's start, in samples since midnight, is `time_reference`.
        chunks: If it is a WAV file, those of its chunks that stay true, as names and contents.
    """

    channel_mask: int = 0
    tags: Mapping[str, str] = dataclasses.field(default_factory=dict)
    chunks: tuple[tuple[bytes, bytes], ...] = ()

    def wav_chunks(self) -> tuple[tuple[bytes, bytes], ...]:
        if self.chunks:
            return self.chunks
        chunks = []
        if re.fullmatch(r"[0-9]{1,19}", start := self.tags.get("time_reference", "")):
            bext = bytearray(_BEXT_BYTES)
            bext[_BEXT_TIME_REFERENCE] = struct.pack("<Q", int(start))
            chunks.append((b"bext", bytes(bext)))
        texts = [(name, self.tags[tag].encode() + b"\0") for name, tag in _INFO_TAGS.items() if tag in self.tags]
        if texts:
            chunks.append((b"LIST", b"INFO" + b"".join(packed_chunk(*text) for text in texts)))
        return tuple(chunks)


def read_labels(source: Source, track: int | None, channels: int) -> Labels:
    with source.open() as file:
        if not headers.is_wav(read_at(file, 0, 12)):
            labels = _from_ffmpeg(file, source.name, track)
        else:
            labels = _from_wav(file)
            if any(name in _ID3_CHUNKS for name, _ in labels.chunks):
                labels = dataclasses.replace(
                    labels, tags={**_from_ffmpeg(file, source.name, track).tags, **labels.tags}
                )
    return labels if labels.channel_mask.bit_count() == channels else dataclasses.replace(labels, channel_mask=0)


def lasting_tags(metadata: Mapping[str, str]) -> dict[str, str]:
    return {key.lower(): text for key, text in metadata.items() if text and not _OUTDATED_TAGS.fullmatch(key.lower())}


def packed_chunk(name: bytes, content: bytes) -> bytes:
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


def _from_ffmpeg(file: BinaryIO, name: str, track: int | None) -> Labels:
    from kerasep.audio.decoding import containers

    with contextlib.suppress(AudioError), containers.open_container(file, name) as container:
        stream = containers.sound_track(container, name, track)
        own = stream.metadata if container.format.name == "ogg" else {}  # Ogg has tags only on its streams
        mask = speakers.mask_of([channel.name for channel in stream.layout.channels])
        return Labels(mask, lasting_tags({**container.metadata, **own}))
    return Labels()


def _from_wav(file: BinaryIO) -> Labels:
    """Without FFmpeg, which is slow to import and drops the letters of a tag that are not UTF-8."""
    mask, tags, kept = 0, {}, {}
    for name, start, size in headers.chunks(file, "<"):
        if name == b"fmt " and (layout := read_at(file, start, min(size, 24))).startswith(_EXTENSIBLE):
            mask = int.from_bytes(layout[20:], "little")
        if name not in _KEPT_CHUNKS or size > _MOST_CHUNK_BYTES or len(content := read_at(file, start, size)) < size:
            continue
        if name == b"bext":
            content = _without_loudness(content.ljust(_BEXT_BYTES, b"\0"))
            tags["time_reference"] = str(int.from_bytes(content[_BEXT_TIME_REFERENCE], "little"))
            tags["description"] = _text(content[_BEXT_DESCRIPTION])
        elif name == b"LIST" and content.startswith(b"INFO"):
            tags.update(_info_tags(content))
        if name != b"LIST" or content.startswith((b"INFO", b"adtl")):
            kept[name, content[:4] if name == b"LIST" else b""] = (name, content)
    return Labels(mask, lasting_tags(tags), tuple(kept.values()))


def _without_loudness(bext: bytes) -> bytes:
    """Version 2 states five measures of the mixture's loudness, and has a value for "not measured"."""
    if int.from_bytes(bext[_BEXT_VERSION], "little") < 2:
        return bext
    return bext[: _BEXT_LOUDNESS.start] + 5 * b"\xff\x7f" + bext[_BEXT_LOUDNESS.stop :]


def _info_tags(content: bytes) -> Iterator[tuple[str, str]]:
    position = 4
    while position + 8 <= len(content):
        name, size = struct.unpack_from("<4sI", content, position)
        if tag := _INFO_TAGS.get(b"IPRT" if name == b"ITRK" else name):
            yield tag, _text(content[position + 8 : position + 8 + size])
        position += 8 + size + size % 2


def _text(raw: bytes) -> str:
    raw = raw.partition(b"\0")[0]
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")
