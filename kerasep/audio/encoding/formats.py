"""What a file is to be written as, and the formats that a user can name."""

import dataclasses
import math
from typing import NamedTuple

from kerasep.audio import limits
from kerasep.audio.labels import Labels
from kerasep.audio.source import Source
from kerasep.errors import AudioError

FORMATS = ("wav", "flac", "mp3")
LOSSLESS = ("flac", "alac", "wavpack", "tta")

_MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_MP3_KILOBITS = {  # from each sample rate up
    32000: (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    16000: (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    8000: (8, 16, 24, 32, 40, 48, 56, 64),
}


class Original(NamedTuple):
    """The file whose picture, subtitles and chapters go along, and the timestamp in it of the first sample."""

    source: Source
    track: int | None
    origin: float


@dataclasses.dataclass(frozen=True)
class Encoding:
    """How to write a file. Containers and codecs have FFmpeg's names.

    Attributes:
        suffix: The extension, with its dot.
        bit_depth: For a lossless codec whose name does not state it.
        bitrate: For a lossy codec, in bits a second.
    """

    sample_rate: int
    channels: int
    container: str = "wav"
    suffix: str = ".wav"
    codec: str = "pcm_f32le"
    bit_depth: int | None = None
    bitrate: int | None = None
    labels: Labels = dataclasses.field(default_factory=Labels)
    original: Original | None = None

    @property
    def full_scale(self) -> float:
        """The highest peak that comes back unclipped. A lossy codec decodes to higher peaks than it was given."""
        if self.codec.startswith("pcm_f"):
            return math.inf
        return 1.0 if is_lossless(self.codec) else 0.95


def is_lossless(codec: str) -> bool:
    return codec.startswith("pcm_") or codec in LOSSLESS


def pcm_codec(bit_depth: int, byte_order: str = "le") -> str:
    return f"pcm_{'f' if bit_depth == 32 else 's'}{bit_depth}{byte_order}"


def named(
    file_format: str,
    sample_rate: int,
    channels: int,
    origin: object,
    bit_depth: int | None = None,
    bitrate: int | None = None,
) -> Encoding:
    """One of `FORMATS`. Raises unless it can hold this rate and these channels."""
    limits.check_channels(channels, origin)
    if file_format not in FORMATS:
        raise AudioError(f"{origin}: the format must be one of {', '.join(FORMATS)}, not {file_format!r}.")
    fits = {
        "wav": True,
        "flac": channels <= 8 and (sample_rate < 2**16 or (sample_rate % 10 == 0 and sample_rate <= 655_350)),
        "mp3": channels <= 2 and sample_rate in _MP3_RATES,
    }
    if not fits[file_format]:
        raise AudioError(
            f"{origin}: {file_format.upper()} cannot hold {channels} channel(s) at {sample_rate} Hz. Use WAV."
        )
    encoding = Encoding(sample_rate, channels, file_format, f".{file_format}", file_format)
    if file_format == "wav":
        return dataclasses.replace(encoding, codec=pcm_codec(bit_depth or 32))
    if file_format == "flac":
        return dataclasses.replace(encoding, bit_depth=bit_depth or 24)
    if bitrate:
        check_mp3_bitrate(bitrate, sample_rate, origin)
    usual = min(128_000 * channels, 8 * sample_rate, 160_000 if sample_rate < 32000 else 320_000)
    return dataclasses.replace(encoding, bitrate=bitrate or usual)


def check_mp3_bitrate(bitrate: int, sample_rate: int, origin: object) -> None:
    """The encoder would take another without a word."""
    choices = next((rates for least, rates in _MP3_KILOBITS.items() if sample_rate >= least), ())
    if bitrate / 1000 not in choices:
        raise AudioError(
            f"{origin}: MP3 at {sample_rate} Hz has no bit rate of {bitrate / 1000:g} kbit/s. "
            f"Give --bitrate one of {', '.join(map(str, choices))}."
        )
