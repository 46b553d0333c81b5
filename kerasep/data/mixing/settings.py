"""The settings of mixing and augmentation."""

import dataclasses
import math
import numbers
import os
from collections.abc import Mapping, Sequence

from kerasep.data.augmentation.scene import Transform
from kerasep.errors import SettingError, check_choice

TASKS = ("clean", "noisy", "reverb", "noisy_reverb")
CODECS = ("mulaw", "gsm", "opus", "mp3", "vorbis")
SIMULATED = "simulated"

Range = tuple[float, float]
Folders = str | Sequence[str]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mixing:
    """How training examples are made. A range is `(low, high)`, drawn from uniformly; a probability is per example.

    ```python
    Mixing(speeds=(0.9, 1.0, 1.1), noise="noise/train", noise_probability=0.5)
    ```

    Attributes:
        level_difference_db: How much louder the first source is than each of the others. With None, recordings are
            added at their own levels.
        level_db: The mixture's RMS level against full scale.
        speeds: Playback speeds, one drawn for each source. Pitch changes with them.
        speeds_as_speakers: Gives each speed of a speaker a label of its own.
        formant_shift: The factor by which each source's formants move, while its pitch stays.
        equaliser_db: Each source, and the noise, passes an equaliser of its own, with gains up to this much either way.
        duration_exponent: A speaker is drawn in proportion to their seconds to this power: at 0 every speaker is as
            likely, and at 1 every second.
        speaker_weights: How often to draw the speakers that match a pattern, against 1 for the rest: `{"so*": 0.3}`.
        roles: The folder or folders to draw each named source from: `{"noise": ["noise/train", "sounds/train"]}`.
            One source may be left out, and comes from the data itself.
        noise: A folder or folders of noise, which is added to the mixture only.
        noise_snr_db: How much louder the loudest source is than the noise.
        noise_probability: How often there is noise.
        rooms: A folder of impulse responses, or "simulated" for rooms from pyroomacoustics. Of a list of these,
            each is drawn from as often.
        room_rt60: The reverberation time of simulated rooms, in seconds.
        room_probability: How often there is a room.
        dry_targets: Whether the targets hold the direct sound alone, or the reverberation too.
        sparse_probability: How often each source has a stretch silenced, so that they overlap in part.
        sparse_share: The share of the window that is silenced.
        silent_probability: How often some sources are wholly silent. At least one always sounds.
        telephone_probability: How often mixture and targets are cut to 300 to 3,400 Hz.
        codecs: Which of "mulaw", "gsm", "opus", "mp3" and "vorbis" to draw from.
        codec_probability: How often the mixture, but not the targets, passes through a codec.
        channel_swap_probability: How often a source's channels are reversed.
        sign_flip_probability: How often a source is negated.
        remix: Makes new mixtures from the sources of a fixed set, in place of its own.
        time_shift: In a fixed set, moves each source by up to this many seconds.
        shuffle_sources: In a fixed set, deals each source out among the examples of a batch.
        decoder: "tfio" decodes and resamples a corpus's WAV and FLAC files with tensorflow-io, inside `tf.data`.
        turn_probability: How often the sources take turns, as talkers in a conversation do.
        turn_seconds: The length of a turn.
        turn_gap_seconds: The time from the end of one turn to the start of the next. Below zero, they overlap.
        offset_probability: How often the mixture, but not the targets, has a constant added, of up to 1.5 times its
            RMS level.
        like_pitch_probability: How often the other talkers are chosen for a pitch within 4 semitones of the first's.
        low_pass_probability: How often mixture and targets lose their upper frequencies, as at a lower sample rate.
        low_pass_hz: The frequency above which they do.
        mute_probability: How often 10 to 70 % of mixture and targets are zeros, mostly from the start.
        source_transforms: Further transforms for each source by itself, before it gets its level.
        dry_transforms: Further transforms for the sources together, before they get a room and noise.
        transforms: Further transforms for the whole example, before the mixture gets its level.
            See `kerasep.data.transforms`.
        unlabelled: Says that the recordings are not meant to be single sources. `kerasep train` sets it for `MixIT`.
        sounding_shares: How often only the first source sounds, the first two, and so on: `(0.1, 0.7, 0.2)`. By default
            all do.
    """

    level_difference_db: Range | None = (-5.0, 5.0)
    level_db: Range = (-35.0, -20.0)
    speeds: Sequence[float] = (1.0,)
    speeds_as_speakers: bool = False
    formant_shift: Range = (1.0, 1.0)
    equaliser_db: float = 0.0
    duration_exponent: float = 0.0
    speaker_weights: Mapping[str, float] = dataclasses.field(default_factory=dict)
    roles: Mapping[str, Folders] = dataclasses.field(default_factory=dict)
    noise: Folders | None = None
    noise_snr_db: Range = (0.0, 10.0)
    noise_probability: float = 1.0
    rooms: Folders | None = None
    room_rt60: Range = (0.1, 0.8)
    room_probability: float = 1.0
    dry_targets: bool = True
    sparse_probability: float = 0.0
    sparse_share: Range = (0.0, 0.8)
    silent_probability: float = 0.0
    telephone_probability: float = 0.0
    codecs: Sequence[str] = ("mulaw", "gsm", "opus", "mp3")
    codec_probability: float = 0.0
    channel_swap_probability: float = 0.0
    sign_flip_probability: float = 0.0
    remix: bool = False
    time_shift: float = 0.0
    shuffle_sources: bool = False
    decoder: str = "default"
    turn_probability: float = 0.0
    turn_seconds: Range = (0.5, 3.0)
    turn_gap_seconds: Range = (-0.6, 0.6)
    offset_probability: float = 0.0
    like_pitch_probability: float = 0.0
    low_pass_probability: float = 0.0
    low_pass_hz: Range = (3500.0, 7500.0)
    mute_probability: float = 0.0
    source_transforms: Sequence[Transform] = ()
    dry_transforms: Sequence[Transform] = ()
    transforms: Sequence[Transform] = ()
    unlabelled: bool = False
    sounding_shares: Sequence[float] = ()

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if field.name.endswith("_probability"):
                _check_number(field.name, getattr(self, field.name), 0, 1)
        if self.level_difference_db is not None:
            _check_range("level_difference_db", self.level_difference_db, -120, 120)
        for name in ("level_db", "noise_snr_db"):
            _check_range(name, getattr(self, name), -120, 120)
        _check_range("room_rt60", self.room_rt60, 0.05, 2)
        _check_range("sparse_share", self.sparse_share, 0, 0.95)
        _check_range("turn_seconds", self.turn_seconds, 0.4, 600)
        _check_range("turn_gap_seconds", self.turn_gap_seconds, -600, 600)
        _check_range("low_pass_hz", self.low_pass_hz, 1, 1e6)
        _check_range("formant_shift", self.formant_shift, 0.5, 2)
        _check_number("equaliser_db", self.equaliser_db, 0, 40)
        _check_number("duration_exponent", self.duration_exponent, 0, 1)
        _check_number("time_shift", self.time_shift, 0, 600)
        for name in ("speeds", "codecs"):
            if not isinstance(getattr(self, name), list | tuple) or not getattr(self, name):
                raise SettingError(f"Mixing.{name} must be a list of one or more values, not {getattr(self, name)!r}.")
        for name in ("speaker_weights", "roles"):
            if not isinstance(getattr(self, name), Mapping):
                raise SettingError(f"Mixing.{name} must be a dictionary, not {getattr(self, name)!r}.")
        for name in ("source_transforms", "dry_transforms", "transforms"):
            _check_transforms(name, getattr(self, name))
        if not isinstance(shares := self.sounding_shares, list | tuple) or (shares and not any(shares)):
            raise SettingError(f"Mixing.sounding_shares must be a list of numbers that are not all 0, not {shares!r}.")
        for share in shares:
            _check_number("sounding_shares", share, 0, 1)
        for speed in self.speeds:
            _check_number("speeds", speed, 0.5, 2)
        for weight in self.speaker_weights.values():
            _check_number("speaker_weights", weight, 0, math.inf)
        for codec in self.codecs:
            check_choice("Mixing.codecs", codec, CODECS)
        check_choice("Mixing.decoder", self.decoder, ("default", "tfio"))


def is_noisy(task: str) -> bool:
    return task in ("noisy", "noisy_reverb")


def is_reverberant(task: str) -> bool:
    return task in ("reverb", "noisy_reverb")


def listed(folders: Folders | None) -> list[str]:
    return [os.fspath(one) for one in ([folders] if isinstance(folders, str | os.PathLike) else folders or ())]


def check_whole(lowest: int, **settings: object) -> None:
    for name, value in settings.items():
        if not isinstance(value, numbers.Integral) or int(value) < lowest:
            raise SettingError(f"{name} must be a whole number of at least {lowest}, not {value!r}.")


def _check_transforms(name: str, transforms: object) -> None:
    if not isinstance(transforms, list | tuple) or not all(
        callable(one) and not isinstance(one, type) for one in transforms
    ):
        raise SettingError(
            f"Mixing.{name} must be a list of functions or objects that take (scene, rng), not {transforms!r}. "
            "In gin, write a class as @Name() and a function as @name."
        )


def _check_number(name: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise SettingError(f"Mixing.{name} must be from {low} to {high}, not {value!r}.")


def _check_range(name: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise SettingError(f"Mixing.{name} must be a range (low, high), not {value!r}.")
    _check_number(name, value[0], low, high)
    _check_number(f"{name}'s upper end", value[1], value[0], high)
