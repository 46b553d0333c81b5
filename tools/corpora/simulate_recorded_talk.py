"""Usage: python tools/corpora/simulate_recorded_talk.py --corpus FOLDER --rooms FOLDER --output FOLDER

Simulates a test set like RealTalkLibri (Mobin et al., 2018): talkers played through loudspeakers in a room,
and recorded once together and once each alone. Every take has its own noise, gain and timing, so the sources
in s1/, s2/, ... do not sum to the mixture in mix/.
"""

import sys
from collections.abc import Sequence

import numpy as np
import scipy.signal
from absl import flags
from tqdm import trange

from kerasep import audio
from kerasep.commands import command
from kerasep.data.augmentation.rooms import Rooms
from kerasep.data.channels import read_mono
from kerasep.data.mixing.settings import Mixing
from kerasep.data.output_folders import new_folder
from kerasep.data.readers.corpus import read_corpus
from kerasep.data.readers.index import Recording
from kerasep.errors import DataError

LEVEL = 0.05
GAIN_ERROR_DB = 0.3
TIMING_ERROR_SECONDS = 5e-6  # what is left after takes are lined up


def excerpt(recording: Recording, samples: int, sample_rate: int, random: np.random.Generator) -> np.ndarray:
    """`samples` from a random start at unit RMS, going round again if the recording is shorter."""
    signal = read_mono(recording.path, sample_rate)
    start = random.integers(len(signal) - samples + 1 if len(signal) >= samples else len(signal))
    piece = np.resize(np.roll(signal, -start), samples)
    if not piece.std():
        raise DataError(f"{recording.path}: has {samples / sample_rate:g} s of silence. Remove it from the corpus.")
    return piece / piece.std()


def loudspeaker(signal: np.ndarray, sample_rate: int, random: np.random.Generator) -> np.ndarray:
    """A small loudspeaker: peaks slightly compressed, and no bass."""
    headroom = random.uniform(6, 12)
    bass_cut = scipy.signal.butter(2, random.uniform(80, 200), "highpass", fs=sample_rate, output="sos")
    return scipy.signal.sosfilt(bass_cut, headroom * np.tanh(signal / headroom))


def take(sound: np.ndarray, sample_rate: int, noise_db: float, random: np.random.Generator) -> np.ndarray:
    """One recording of the sound at the microphone."""
    frequencies = np.fft.rfftfreq(len(sound), 1 / sample_rate)
    delay = np.exp(-2j * np.pi * frequencies * random.normal(0, TIMING_ERROR_SECONDS))
    sound = np.fft.irfft(np.fft.rfft(sound) * delay, len(sound)) * 10 ** (random.normal(0, GAIN_ERROR_DB) / 20)
    rumble = scipy.signal.lfilter([1], [1, -0.9], random.normal(size=len(sound)))
    return LEVEL * (sound + rumble / rumble.std() * 10 ** (-noise_db / 20))


def simulate(values: flags.FlagValues, arguments: list[str]) -> None:
    command.refuse_positional(arguments)
    corpus, rate = read_corpus(values.corpus), values.sample_rate
    if len(corpus.speakers) < values.talkers:
        raise DataError(f"{corpus.path}: has {len(corpus.speakers)} speakers, fewer than --talkers={values.talkers}.")
    rooms = Rooms(Mixing(rooms=values.rooms), rate, 1)
    with new_folder(values.output) as root:
        for number in trange(1, values.mixtures + 1, disable=None):
            random = np.random.default_rng([values.seed, number])
            played = []
            for speaker in random.choice(len(corpus.speakers), values.talkers, replace=False):
                recordings = corpus.recordings[corpus.speakers[speaker]]
                talk = excerpt(
                    recordings[int(random.integers(len(recordings)))], round(values.seconds * rate), rate, random
                )
                played.append(loudspeaker(talk, rate, random) * 10 ** (random.uniform(-2.5, 2.5) / 20))
            heard = rooms.apply(random, np.stack(played)[..., None])[0, ..., 0]
            takes = {"mix": heard.sum(axis=0)} | {f"s{place}": sound for place, sound in enumerate(heard, 1)}
            for folder, sound in takes.items():
                recorded = take(sound, rate, values.noise_db, random)
                audio.write(root / folder / f"simulated{number:05}.wav", recorded, rate)
    print(f"{values.output}: {values.mixtures} simulated recordings of {values.talkers} talkers")


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("corpus", None, "One split of a corpus, with a folder for each speaker.", values, required=True)
    flags.DEFINE_string("rooms", None, "Impulse responses: a file, a folder, or 'simulated'.", values, required=True)
    flags.DEFINE_string("output", None, "A new folder for the set.", values, required=True)
    flags.DEFINE_integer("mixtures", 100, "How many mixtures.", 1, flag_values=values)
    flags.DEFINE_integer("talkers", 2, "Talkers in each mixture.", 2, flag_values=values)
    flags.DEFINE_float("seconds", 12.0, "The length of each recording.", 0.5, flag_values=values)
    flags.DEFINE_float("noise_db", 30.0, "How far the microphone's noise is under a talker.", flag_values=values)
    flags.DEFINE_integer("sample_rate", 8000, "In Hz.", 1000, flag_values=values)
    flags.DEFINE_integer("seed", 0, "The same seed gives the same set.", 0, flag_values=values)
    return command.run("simulate_recorded_talk", __doc__, values, simulate, argv)


if __name__ == "__main__":
    sys.exit(main())
