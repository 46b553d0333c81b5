"""Random tunes on the recorded instruments of a General MIDI SoundFont, played by FluidSynth."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import mido
import numpy as np

from kerasep.data.channels import read_mono
from kerasep.errors import DataError
from tools.corpora.synthetic_noise import RATE, Random, log_uniform, reverberated, shaped

# General MIDI's choirs and synthetic voices, counted from 0. A denoiser should not learn to remove those.
VOICES = (52, 53, 54, 85, 91)
PROGRAMS = [program for program in range(128) if program not in VOICES]
DRUM_CHANNEL = 9
DRUM_KEYS = (35, 82)
TICKS_A_SECOND = 960  # MIDI's default tempo, at mido's default resolution
LEAD_IN_SECONDS = 1
CHORD_STEPS = (-12, -5, 3, 4, 7, 12)

Event = tuple[float, mido.Message]


def check(soundfont: str) -> None:
    if not shutil.which("fluidsynth"):
        raise DataError(f"{soundfont}: needs the program fluidsynth to play it. Please install that.")
    # Given anything else, FluidSynth plays its default SoundFont and reports success.
    with Path(soundfont).open("rb") as file:
        if file.read(12)[8:] != b"sfbk":
            raise DataError(f"{soundfont}: is not a SoundFont. Give a file such as FluidR3_GM.sf2.")


def instruments(soundfont: str, rng: Random, samples: int) -> np.ndarray:
    """One to five players, half of the time in a room."""
    seconds = LEAD_IN_SECONDS + samples / RATE
    channels = [*range(rng.choice([1, 1, 1, 2, 3, 4])), *[DRUM_CHANNEL] * (rng.random() < 0.25)]
    sound = play(soundfont, [event for channel in channels for event in _part(rng, channel, seconds)])
    sound = shaped(rng, np.resize(sound[LEAD_IN_SECONDS * RATE :], samples), (-2, 2), 4)
    return reverberated(rng, sound) if rng.random() < 0.5 else sound


def play(soundfont: str, events: list[Event]) -> np.ndarray:
    """The sound of MIDI messages, each at its time in seconds."""
    track, now = mido.MidiTrack(), 0
    for seconds, message in sorted(events, key=lambda event: event[0]):
        tick = round(seconds * TICKS_A_SECOND)
        track.append(message.copy(time=tick - now))
        now = tick
    with tempfile.TemporaryDirectory() as folder:
        score, sound = Path(folder, "score.mid"), Path(folder, "sound.wav")
        mido.MidiFile(tracks=[track]).save(score)
        # At 16 kHz FluidSynth would fold the instruments' high harmonics down.
        settings = ["-niq", "-R0", "-C0", "-r48000", "-Ofloat", "-osynth.dynamic-sample-loading=1", f"-F{sound}"]
        subprocess.run(["fluidsynth", *settings, Path(soundfont).resolve(), score], check=True, capture_output=True)
        return read_mono(sound, RATE)


def _part(rng: Random, channel: int, seconds: float) -> Iterator[Event]:
    drums = channel == DRUM_CHANNEL
    middle, beat, held = int(rng.integers(43, 80)), log_uniform(rng, 0.1, 0.4 if drums else 1), rng.uniform(0.7, 1.3)
    kit, chord_size = rng.integers(*DRUM_KEYS, size=4), rng.choice([0, 0, 0, 1, 2, 3])
    yield 0, mido.Message("program_change", channel=channel, program=0 if drums else int(rng.choice(PROGRAMS)))
    yield 0, mido.Message("control_change", channel=channel, control=1, value=int(rng.choice([0, 0, 25, 60])))
    start = 0.0
    while start < seconds:
        length, root = beat * rng.choice([1, 1, 2, 3]), rng.choice(kit) if drums else middle + rng.integers(-7, 8)
        yield start, mido.Message("pitchwheel", channel=channel, pitch=int(rng.integers(-1000, 1000)))
        for key in root + np.array([0, *rng.choice(CHORD_STEPS, 0 if drums else chord_size, replace=False)]):
            yield start, mido.Message("note_on", channel=channel, note=int(key), velocity=int(rng.integers(65, 120)))
            yield start + length * held, mido.Message("note_off", channel=channel, note=int(key))
        start += length
