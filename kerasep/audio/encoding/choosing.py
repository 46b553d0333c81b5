"""From what a user asks for to the encoding of one recording's outputs."""

import dataclasses

from kerasep.audio.encoding import formats
from kerasep.audio.encoding.formats import Encoding
from kerasep.audio.labels import Labels, descriptive, read_labels
from kerasep.audio.source import Source
from kerasep.errors import SettingError


@dataclasses.dataclass(frozen=True)
class Request:
    """`file_format` is one of `FORMATS`, or "same". `bitrate` is in bits a second."""

    file_format: str = "wav"
    bit_depth: int | None = None
    bitrate: int | None = None

    def __post_init__(self) -> None:
        if self.bitrate and self.file_format in ("wav", "flac"):
            raise SettingError(f"--bitrate is for --format=mp3 or same. For {self.file_format} give --bit_depth.")
        if self.bit_depth and self.file_format == "mp3":
            raise SettingError("--bit_depth is for --format=wav, flac or same. For mp3 give --bitrate.")
        if self.bit_depth == 32 and self.file_format == "flac":
            raise SettingError("--bit_depth must be 16 or 24 for FLAC. WAV takes 32.")

    def encoding_for(
        self, source: Source, track: int | None, sample_rate: int, channels: int, comment: str = ""
    ) -> Encoding:
        found = read_labels(source, track)
        tags = descriptive(found.tags) | ({"comment": comment} if comment else {})
        labels = Labels(found.channel_mask * (found.channel_mask.bit_count() == channels), tags)
        if self.file_format == "same":
            from kerasep.audio.encoding import like_input  # slow to import, and most files do without

            return like_input.encoding(
                Encoding(sample_rate, channels, labels=labels), source, track, self.bit_depth, self.bitrate
            )
        encoding = formats.named(self.file_format, sample_rate, channels, source.name, self.bit_depth, self.bitrate)
        return dataclasses.replace(encoding, labels=labels)
