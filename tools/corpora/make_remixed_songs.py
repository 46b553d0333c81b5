"""Usage: python tools/corpora/make_remixed_songs.py --singing FOLDER --speech FOLDER --music FOLDER... --output FOLDER

Makes a small stereo corpus of remixed "songs": solo singing, padded out with speech, laid over unrelated
instrumental music. It shows that a model learns, and says nothing about real songs. No recording is in two
splits: --speech has train, valid and test folders, and the files of the other folders are dealt out.
"""

import csv
import functools
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.signal
from absl import flags
from tqdm import tqdm

from kerasep import audio
from kerasep.commands import command
from kerasep.data.mixing.cache import AudioCache
from kerasep.data.output_folders import new_folder
from kerasep.data.readers.index import Recording, scan
from kerasep.errors import AudioError, DataError

SAMPLE_RATE = 22050
SPLITS = ("train", "valid", "test")
DEAL = ("train", "test", "train", "valid", "train", "train", "train", "train")
LEVEL = 0.05
FADE = SAMPLE_RATE // 50


def recordings_in(folder: Path, least: int) -> list[Recording]:
    found = [recording for recording in scan(folder.absolute())[0] if recording.seconds >= 1]
    if len(found) < least:
        raise DataError(f"{folder}: has {len(found)} recordings of a second or more, and {least} are needed.")
    return found


def dealt(folders: Sequence[str], split: str) -> list[Recording]:
    """A split's share of each folder. The longest files go first, so that training gets the most."""
    share = []
    for folder in folders:
        by_length = sorted(recordings_in(Path(folder), 4), key=lambda recording: -recording.seconds)
        share += [recording for place, recording in enumerate(by_length) if DEAL[place % len(DEAL)] == split]
    return share


@functools.cache
def decoded(channels: int) -> AudioCache:
    return AudioCache(SAMPLE_RATE, channels)


def undamaged(recordings: list[Recording], channels: int) -> list[Recording]:
    kept = []
    for recording in recordings:
        try:
            decoded(channels).clip(recording.path)
            kept.append(recording)
        except AudioError as error:
            print(f"Skipped {error}", file=sys.stderr)
    if recordings and not kept:
        raise DataError(f"{Path(recordings[0].path).parent}: too many of its recordings are damaged.")
    return kept


def at_level(signal: np.ndarray, decibels: float) -> np.ndarray:
    return signal * (LEVEL * 10 ** (decibels / 20) / max(float(np.sqrt(np.mean(signal**2))), 1e-4))


def panned(random: np.random.Generator, stereo: np.ndarray, spread: float) -> np.ndarray:
    angle = np.pi / 4 * (1 + random.uniform(-spread, spread))
    return stereo * np.sqrt(2) * np.array([np.cos(angle), np.sin(angle)])


def excerpt(random: np.random.Generator, path: str, channels: int, samples: int, semitones: float) -> np.ndarray:
    """Up to `samples` from anywhere in a recording, played faster or slower, with faded ends."""
    speed = 2 ** (random.uniform(-semitones, semitones) / 12)
    clip = decoded(channels).clip(path)
    needed = min(int(samples * speed) + 1, clip.samples)
    piece = decoded(channels).read(clip, int(random.integers(clip.samples - needed + 1)), needed)
    piece = audio.resample(piece, SAMPLE_RATE * speed, SAMPLE_RATE)[:samples]
    distance = np.minimum(np.arange(len(piece)), np.arange(len(piece))[::-1])
    return piece * np.minimum(distance / FADE, 1)[:, None]


def vocals(
    random: np.random.Generator, singing: list[Recording], speech: list[Recording], samples: int
) -> tuple[np.ndarray, set[str]]:
    """Phrases with short rests between them, near the centre and with a little reverberation."""
    track, used, position = np.zeros((samples, 1)), set(), 0
    while samples - position > SAMPLE_RATE // 2:
        pool, semitones = (singing, 5) if random.random() < 0.5 else (speech, 2)
        path = pool[random.integers(len(pool))].path
        length = min(int(random.uniform(2, 5) * SAMPLE_RATE), samples - position)
        phrase = at_level(excerpt(random, path, 1, length, semitones), random.uniform(-3, 3))
        track[position : position + len(phrase)] = phrase
        position += len(phrase) + int(random.uniform(0.05, 0.6) * SAMPLE_RATE)
        used.add(path)
    tail = random.normal(size=(SAMPLE_RATE // 2, 2)) * np.logspace(0, -3, SAMPLE_RATE // 2)[:, None]
    wet = scipy.signal.fftconvolve(track, tail / np.linalg.norm(tail, axis=0), axes=0)[:samples]
    return panned(random, track + random.uniform(0, 0.25) * wet, 0.3), used


def accompaniment(
    random: np.random.Generator, music: list[Recording], instruments: list[Recording], samples: int
) -> tuple[np.ndarray, set[str]]:
    """A stretch of music, in half of the songs with a looped solo instrument to one side."""
    path = music[random.integers(len(music))].path
    track, used = at_level(np.resize(excerpt(random, path, 2, samples, 2), (samples, 2)), 0), {path}
    if instruments and random.random() < 0.5:
        path = instruments[random.integers(len(instruments))].path
        solo = np.resize(excerpt(random, path, 1, samples, 4), (samples, 1))
        track = track + panned(random, at_level(solo, random.uniform(-9, 0)), 0.9)
        used.add(path)
    return track, used


def make(values: flags.FlagValues, arguments: list[str]) -> None:
    command.refuse_positional(arguments)
    samples = round(values.seconds * SAMPLE_RATE)
    counts = {"train": values.train_songs, "valid": values.valid_songs, "test": values.test_songs}
    origins = [("split", "song", "recording")]
    with new_folder(values.output) as root:
        for number, split in enumerate(SPLITS):
            singing = undamaged(dealt(values.singing, split), 1)
            music = undamaged(dealt(values.music, split), 2)
            instruments = undamaged(dealt(values.instruments, split), 1)
            speech = recordings_in(Path(values.speech) / split, 1)
            for song in tqdm(range(counts[split]), desc=split, disable=None):
                random = np.random.default_rng([values.seed, number, song])
                voice, sung = vocals(random, singing, speech, samples)
                band, played = accompaniment(random, music, instruments, samples)
                folder = root / split / f"remixed-{split}-{song + 1:03}"
                audio.write(folder / "vocals.wav", at_level(voice, random.uniform(-6, 0)), SAMPLE_RATE)
                audio.write(folder / "accompaniment.wav", at_level(band, 0), SAMPLE_RATE)
                origins += [(split, folder.name, path) for path in sorted(sung | played)]
        with (root / "origins.csv").open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
            csv.writer(file).writerows(origins)
    print(f"{values.output}: {sum(counts.values())} remixed songs; origins.csv says what each was made from")


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_multi_string("singing", None, "A folder of solo singing. Repeatable.", values, required=True)
    flags.DEFINE_string("speech", None, "A folder with train, valid and test speech.", values, required=True)
    flags.DEFINE_multi_string("music", None, "A folder of instrumental music. Repeatable.", values, required=True)
    flags.DEFINE_multi_string("instruments", [], "A folder of solo instruments. Repeatable.", values)
    flags.DEFINE_string("output", None, "A new folder for the corpus.", values, required=True)
    for split, count in zip(SPLITS, (160, 6, 12), strict=True):
        flags.DEFINE_integer(f"{split}_songs", count, f"How many songs for {split}.", 1, flag_values=values)
    flags.DEFINE_float("seconds", 12.0, "The length of each song.", 1.0, flag_values=values)
    flags.DEFINE_integer("seed", 0, "The same seed gives the same corpus.", 0, flag_values=values)
    return command.run("make_remixed_songs", __doc__, values, make, argv)


if __name__ == "__main__":
    sys.exit(main())
