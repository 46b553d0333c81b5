"""Usage: python tools/measure/measure_centroids.py SPEAKER_FOLDERS [--model=wavesplit] [flags]

Measures whether centroids from one clip put each talker on the same output of another, as `separate --centroids` does.
Each trial draws two speakers, and mixes two clips of them that share no speech. The other talker is the louder in
the second clip, so that level cannot tell who is who. Chance is 50 %.
"""

import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.stats
from absl import flags
from tqdm import tqdm

import kerasep
from kerasep.commands import command
from kerasep.data.channels import read_mono
from kerasep.data.readers.corpus import read_corpus
from kerasep.errors import DataError, SettingError
from kerasep.evaluation.metrics import si_sdr

MOST_LEVEL_DIFFERENCE_DB = 5.0


class Trial(NamedTuple):
    """Whether the order was kept, and the second clip's SI-SDRi with the first one's centroids and with its own."""

    kept: bool
    carried_db: float
    own_db: float


def two_clips(recordings: Sequence[np.ndarray], samples: int, random: np.random.Generator) -> list[np.ndarray]:
    """Windows of two recordings, or of the two halves of an only one."""
    if len(recordings) == 1:
        recordings = np.array_split(recordings[0], 2)
    windows = []
    for index in random.permutation(len(recordings))[:2]:
        start = random.integers(max(len(recordings[index]) - samples, 0) + 1)
        windows.append(recordings[index][start : start + samples])
    return windows


def mixed(windows: Sequence[np.ndarray], difference_db: float) -> np.ndarray:
    """Two sources of one length, with the first so much louder."""
    sources = np.stack([window[: min(map(len, windows))] for window in windows])
    levels = 0.05 * 10 ** (np.array([[0.0], [-difference_db]]) / 20)
    return (sources * levels / (sources.std(axis=1, keepdims=True) + 1e-9)).astype(np.float32)


def order_and_gain(separator: kerasep.Separator, sources: np.ndarray, centroids: np.ndarray) -> tuple[bool, float]:
    """Whether the first talker is on the first output, and the SI-SDRi in the better order."""
    mixture = sources.sum(axis=0)
    scores = si_sdr(sources, separator.separate(mixture, separator.sample_rate, centroids))
    straight, crossed = np.trace(scores) / 2, np.trace(scores[::-1]) / 2
    return straight >= crossed, max(straight, crossed) - si_sdr(sources, mixture[None]).mean()


def trials(
    separator: kerasep.Separator, speakers: Sequence[Sequence[np.ndarray]], seconds: float, count: int
) -> Iterator[Trial]:
    random, rate = np.random.default_rng(0), separator.sample_rate
    for _ in range(count):
        talkers = random.permutation(len(speakers))[:2]
        clips = zip(*(two_clips(speakers[talker], round(seconds * rate), random) for talker in talkers), strict=True)
        differences = random.uniform(0, MOST_LEVEL_DIFFERENCE_DB, 2) * (1, -1)
        first, second = (mixed(windows, difference) for windows, difference in zip(clips, differences, strict=True))
        centroids, own_centroids = (separator.centroids(clip.sum(axis=0), rate) for clip in (first, second))
        before, _ = order_and_gain(separator, first, centroids)
        after, gain = order_and_gain(separator, second, centroids)
        yield Trial(before == after, gain, order_and_gain(separator, second, own_centroids)[1])


def measure(values: flags.FlagValues, arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise SettingError("give one folder, with a subfolder for each speaker.")
    separator, corpus = kerasep.load(values.model), read_corpus(arguments[0])
    if len(separator.source_names) != 2:
        raise SettingError(f"{values.model}: has {len(separator.source_names)} sources, and this test needs two.")
    if not corpus.labelled or len(corpus.speakers) < 2:
        raise DataError(f"{corpus.path}: needs two or more speakers, with a subfolder for each.")
    speakers = [[read_mono(one.path, separator.sample_rate) for one in held] for held in corpus.recordings.values()]
    done = tqdm(trials(separator, speakers, values.seconds, values.trials), total=values.trials, disable=None)
    kept, carried, own = np.transpose(list(done))
    low, high = scipy.stats.binomtest(int(kept.sum()), len(kept)).proportion_ci(method="wilson")
    print(
        "| Same output | 95 % interval | SI-SDRi with those centroids, dB | With its own, dB |\n" + "| --- " * 4 + "|"
    )
    print(f"| {kept.mean():.1%} | {low:.1%} to {high:.1%} | {carried.mean():.2f} | {own.mean():.2f} |")


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("model", "wavesplit", "A clustering model of two sources.", values)
    flags.DEFINE_float("seconds", 8.0, "The most that a clip lasts.", 0.1, flag_values=values)
    flags.DEFINE_integer("trials", 200, "The number of pairs of clips.", 1, flag_values=values)
    return command.run("measure_centroids", __doc__, values, measure, argv)


if __name__ == "__main__":
    sys.exit(main())
