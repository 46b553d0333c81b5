"""Decoding through libsndfile: quick to load, and exact in length."""

import io
import os
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import soundfile

from kerasep.audio.decoding import headers
from kerasep.audio.source import read_at

_BLOCK_VALUES = 2**18
_UNKNOWN_LENGTH = 2**62
# MP3 is left to FFmpeg: without a Xing frame libsndfile guesses the length, and stops there.
_MAGIC = (
    *(b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"fLaC", b"OggS"),
    *(b"NIST", b".snd", b"dns.", b"caff"),
)


def open_decoder(file: BinaryIO, name: str) -> "Decoder | None":
    """Returns None for a file that libsndfile cannot read to its end, or whose channels it may leave out of order."""
    if not read_at(file, 0, 4).startswith(_MAGIC):
        return None
    file.seek(0)
    try:
        # libsndfile closes the descriptor when it fails, whatever it was asked, so it gets one of its own.
        sound = soundfile.SoundFile(os.dup(file.fileno()) if isinstance(file, io.FileIO) else file)
    except soundfile.SoundFileError:
        return None
    own_order = sound.channels > 2 and sound.format in ("AIFF", "CAF")
    if not 0 < sound.frames < _UNKNOWN_LENGTH or sound.subtype.startswith("MPEG") or own_order:
        sound.close()
        return None
    if sound.format == "FLAC" and not _reaches_last_sample(sound):
        sound.close()
        raise headers.truncated(name, f"it ends before the {sound.frames:,} samples that its header states")
    return Decoder(sound, name)


def _reaches_last_sample(sound: soundfile.SoundFile) -> bool:
    try:
        sound.seek(sound.frames - 1)
        sound.seek(0)
    except soundfile.SoundFileError:
        return False
    return True


class Decoder:
    exact = True

    def __init__(self, sound: soundfile.SoundFile, name: str) -> None:
        self._sound, self._name = sound, name
        self.sample_rate: int = sound.samplerate
        self.channels: int = sound.channels
        self.expected_samples: int = sound.frames

    def blocks(self) -> Iterator[np.ndarray]:
        position = 0
        while position < self.expected_samples:
            wanted = min(_BLOCK_VALUES // self.channels, self.expected_samples - position)
            try:
                block = self._sound.read(wanted, dtype="float32", always_2d=True)
            except soundfile.SoundFileError:
                break
            if not len(block):
                break
            position += len(block)
            yield block
        if position < self.expected_samples:
            stated = self.expected_samples / self.sample_rate
            raise headers.truncated(
                self._name, f"decoding stops after {position / self.sample_rate:.1f} of {stated:.1f} s"
            )

    def close(self) -> None:
        self._sound.close()
