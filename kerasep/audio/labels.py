"""What outputs keep of a recording besides its sound. Where and on what it was recorded is no part of that."""

import contextlib
import dataclasses
from collections.abc import Mapping

from kerasep.audio import speakers
from kerasep.audio.decoding import headers
from kerasep.audio.source import Source
from kerasep.errors import AudioError

# Comments and descriptions are left out, since recorders and drones write their model and position there.
_COPIED_TAGS = (
    *("title", "artist", "album", "album_artist", "composer", "genre", "track", "disc", "date"),
    *("copyright", "language", "time_reference"),
)


@dataclasses.dataclass(frozen=True)
class Labels:
    """A file's layout and tags.

    Attributes:
        channel_mask: WAV's, or 0 if the loudspeakers are not known.
        tags: Under FFmpeg's names. A Broadcast WAV's start, in samples since midnight, is `time_reference`.
    """

    channel_mask: int = 0
    tags: Mapping[str, str] = dataclasses.field(default_factory=dict)


def read_labels(source: Source, track: int | None = None) -> Labels:
    """With all its tags. `descriptive` picks those that may be passed on."""
    with contextlib.suppress(AudioError), source.open() as file:
        if headers.is_bare_wav(file):  # spares importing FFmpeg
            return Labels()
        from kerasep.audio.decoding import containers

        with containers.open_container(file, source.name) as container:
            stream = containers.sound_track(container, source.name, track)
            own = stream.metadata if container.format.name == "ogg" else {}  # Ogg has tags only on its streams
            mask = speakers.mask_of(stream.codec_context.layout)
            return Labels(mask, {key.lower(): text for key, text in {**container.metadata, **own}.items()})
    return Labels()


def descriptive(tags: Mapping[str, str]) -> dict[str, str]:
    return {key.lower(): _valid(text) for key, text in tags.items() if text and key.lower() in _COPIED_TAGS}


def _valid(text: str) -> str:
    """PyAV escapes the bytes that are not UTF-8. Windows writes a WAV's tags in its own code page."""
    return text.translate({0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)})
