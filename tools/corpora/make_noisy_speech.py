"""Usage: python tools/corpora/make_noisy_speech.py --speech FOLDER --noise FOLDER --output FOLDER [flags]

Makes a fixed test for denoisers at 16 kHz: OUTPUT/clean and OUTPUT/noisy, with the same names in both. Utterances take
each noise in turn, and each noise takes each SNR in turn. The default SNRs are those of VoiceBank-DEMAND's test.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import flags

from kerasep import audio
from kerasep.commands import command
from kerasep.data.channels import read_mono
from kerasep.data.output_folders import new_folder
from kerasep.data.readers.corpus import read_corpus
from kerasep.errors import DataError

RATE = 16000
PEAK = 0.9


def recordings(folder: str) -> list[Path]:
    return sorted(Path(recording.path) for recording in read_corpus(folder).all_recordings())


def pair(speech_file: Path, noise_file: Path, snr_db: float, rng: np.random.Generator) -> np.ndarray:
    """Clean and noisy. The noise starts at a random place, and repeats if it has to."""
    speech, noise = read_mono(speech_file, RATE), read_mono(noise_file, RATE)
    noise = np.resize(np.roll(noise, -rng.integers(len(noise))), len(speech))
    for path, signal in ((speech_file, speech), (noise_file, noise)):
        if not signal.std():
            raise DataError(f"{path}: is silent where it was read, so no SNR can be set. Leave it out.")
    both = np.stack([speech, speech + noise * speech.std() / noise.std() * 10 ** (-snr_db / 20)])
    return both * min(1, PEAK / np.abs(both).max())


def make(values: flags.FlagValues, arguments: list[str]) -> None:
    command.refuse_positional(arguments)
    rng = np.random.default_rng(values.seed)
    utterances, noises = recordings(values.speech), recordings(values.noise)
    order = rng.permutation(len(utterances))
    with new_folder(values.output) as root:
        for number in range(values.pairs):
            speech, (turn, which) = utterances[order[number % len(order)]], divmod(number, len(noises))
            both = pair(speech, noises[which], values.snr_db[turn % len(values.snr_db)], rng)
            for side, signal in zip(("clean", "noisy"), both, strict=True):
                audio.write(root / side / f"{number:04}_{speech.stem}_{noises[which].stem}.wav", signal, RATE)
    print(f"{values.output}: {values.pairs} pairs")


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("speech", None, "A folder of clean speech.", values, required=True)
    flags.DEFINE_string("noise", None, "A folder of noise or music.", values, required=True)
    flags.DEFINE_string("output", None, "The folder to make.", values, required=True)
    flags.DEFINE_multi_float("snr_db", [2.5, 7.5, 12.5, 17.5], "Repeatable.", -60, 60, flag_values=values)
    flags.DEFINE_integer("pairs", 60, "How many to make.", 1, flag_values=values)
    flags.DEFINE_integer("seed", 0, "The same seed gives the same pairs.", 0, flag_values=values)
    return command.run("make_noisy_speech", __doc__, values, make, argv)


if __name__ == "__main__":
    sys.exit(main())
