"""Usage: python tools/corpora/make_librijmix.py --corpus FOLDER --talkers J --mixtures N --output RECIPE.csv

Writes a LibriMix recipe for any number of talkers, which `kerasep train` and `kerasep evaluate` mix as they
read it. The talkers of a mixture differ, and the least used recordings are taken first.
"""

import collections
import csv
import functools
import io
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from absl import flags
from tqdm import tqdm

from kerasep.commands import command
from kerasep.data.channels import read_mono
from kerasep.data.readers.corpus import Corpus, absolute, read_corpus
from kerasep.data.readers.index import Recording
from kerasep.errors import DataError, SettingError
from kerasep.host import files

LEVELS_DB = (-33.0, -25.0)  # LibriMix's range of loudness, here as RMS below full scale
HIGHEST_PEAK = 0.9
RETRIES = 100


def groups(corpus: Corpus, talkers: int, random: np.random.Generator) -> Iterator[list[Recording]]:
    """Yields sets of recordings by different speakers, no set twice, until new ones are hard to find."""
    recordings = [(speaker, recording) for speaker in corpus.speakers for recording in corpus.recordings[speaker]]
    uses = np.zeros(len(recordings))
    seen: set[frozenset[int]] = set()
    misses = 0
    while misses < RETRIES:
        chosen: dict[str, int] = {}
        for index in np.argsort(uses + random.random(len(uses)) * (1 + misses)):
            chosen.setdefault(recordings[index][0], int(index))
            if len(chosen) == talkers:
                break
        indices = list(chosen.values())
        misses = misses + 1 if frozenset(indices) in seen else 0
        if not misses:
            seen.add(frozenset(indices))
            uses[indices] += 1
            yield [recordings[index][1] for index in random.permutation(indices)]


@functools.lru_cache(maxsize=128)
def load(path: str, sample_rate: int) -> np.ndarray:
    return read_mono(path, sample_rate)


def gains(group: list[Recording], random: np.random.Generator) -> np.ndarray:
    """Brings each source to a random level, and then all down together if the mixture would clip."""
    rate = max(recording.sample_rate for recording in group)
    signals = [load(recording.path, rate) for recording in group]
    levels = np.array([np.sqrt(np.mean(np.square(signal, dtype=np.float64))) for signal in signals])
    if not levels.all():
        raise DataError(f"{group[int(levels.argmin())].path}: is silent. Remove it from the corpus.")
    chosen = 10 ** (random.uniform(*LEVELS_DB, len(group)) / 20) / levels
    mixture = np.zeros(max(map(len, signals)))
    for gain, signal in zip(chosen, signals, strict=True):
        mixture[: len(signal)] += gain * signal
    return chosen * min(1.0, HIGHEST_PEAK / np.abs(mixture).max())


def make(values: flags.FlagValues, arguments: list[str]) -> None:
    command.refuse_positional(arguments)
    if Path(values.output).exists():
        raise DataError(f"{values.output}: exists. Remove it, or choose another --output.")
    corpus = read_corpus(values.corpus)
    if len(corpus.speakers) < values.talkers:
        raise DataError(f"{corpus.path}: has {len(corpus.speakers)} speakers, fewer than --talkers={values.talkers}.")
    base = absolute(values.relative_to) if values.relative_to else None
    if base and not corpus.path.is_relative_to(base):
        raise SettingError(f"--relative_to must be {corpus.path} or a folder above it, not {base}.")

    random = np.random.default_rng(values.seed)
    columns = [f"source_{number}_{field}" for number in range(1, values.talkers + 1) for field in ("path", "gain")]
    rows = [["mixture_ID", *columns]]
    taken: collections.Counter[str] = collections.Counter()
    drawn = groups(corpus, values.talkers, random)
    for _, group in zip(tqdm(range(values.mixtures), disable=None), drawn, strict=False):
        # Twenty of LibriSpeech's names are too long for a file's name, so only the first two are used.
        name = "_".join(Path(recording.path).stem for recording in group[:2]).lstrip("=+-@")
        taken[name] += 1
        rows.append([name if taken[name] == 1 else f"{name}_{taken[name]}"])
        for recording, gain in zip(group, gains(group, random), strict=True):
            path = Path(recording.path)
            rows[-1] += [(path.relative_to(base) if base else path).as_posix(), f"{gain:.6g}"]
    if len(rows) <= values.mixtures:
        raise DataError(f"{corpus.path}: gave only {len(rows) - 1} different mixtures. Lower --mixtures.")
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    files.write_text(values.output, text.getvalue())
    print(f"{values.output}: {values.mixtures} mixtures of {values.talkers} talkers")


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("corpus", None, "One split of a corpus, with a folder for each speaker.", values, required=True)
    flags.DEFINE_string("output", None, "The CSV to write.", values, required=True)
    flags.DEFINE_integer("talkers", 5, "Talkers in each mixture.", 2, flag_values=values)
    flags.DEFINE_integer("mixtures", 1000, "How many mixtures.", 1, flag_values=values)
    flags.DEFINE_string("relative_to", None, "Write paths relative to this folder, the later --data_root.", values)
    flags.DEFINE_integer("seed", 0, "The same seed gives the same recipe.", 0, flag_values=values)
    return command.run("make_librijmix", __doc__, values, make, argv)


if __name__ == "__main__":
    sys.exit(main())
