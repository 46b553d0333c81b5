"""Usage: python tools/corpora/make_sound_mixtures.py --sounds FOLDER --output FOLDER

Makes a data set for universal sound separation from any folder of sounds, by the recipe of Kavalerov et al.
(2019): a clip around each sound event, short files looped, and a 70/20/10 split by file. The output has
train, valid and test folders of clips, for mixing on the fly, and recipes of fixed mixtures such as test-2.csv.
"""

import csv
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.ndimage
from absl import flags
from tqdm import tqdm

from kerasep import audio
from kerasep.commands import command
from kerasep.data.channels import read_mono
from kerasep.data.output_folders import new_folder
from kerasep.data.readers.corpus import absolute, report_skipped
from kerasep.data.readers.index import cause, scan
from kerasep.errors import AudioError, DataError

SHARES = {"train": 0.7, "valid": 0.2, "test": 0.1}
RMS_SECONDS = 0.1
EVENT_GAP_SECONDS = 0.5  # a steady sound crosses its average all the time
MOST_OFFSET_SECONDS = 0.5
MOST_DELAY_SECONDS = 1.0


def event_starts(signal: np.ndarray, sample_rate: int) -> list[int]:
    """The samples at which the local RMS rises from below its average to above it."""
    power = scipy.ndimage.uniform_filter1d(np.square(signal, dtype=np.float64), round(RMS_SECONDS * sample_rate))
    level = np.sqrt(np.maximum(power, 0))
    starts: list[int] = []
    for start in np.flatnonzero(np.diff((level > level.mean()).astype(int), prepend=0) == 1):
        if not starts or start - starts[-1] >= EVENT_GAP_SECONDS * sample_rate:
            starts.append(int(start))
    return starts


def clips_of(signal: np.ndarray, sample_rate: int, length: int, random: np.random.Generator) -> list[np.ndarray]:
    """A clip centred just after each event, or for a short file one clip in which it repeats."""
    if len(signal) < length:
        delay = int(random.uniform(0, MOST_DELAY_SECONDS) * sample_rate)
        return [np.resize(np.pad(signal, (0, delay)), length)]
    events = np.array(event_starts(signal, sample_rate) or [0])
    centres = events + random.uniform(0, MOST_OFFSET_SECONDS, len(events)) * sample_rate
    starts = np.unique(np.clip(centres.astype(int) - length // 2, 0, len(signal) - length))
    return [signal[start : start + length] for start in starts]


def split_files(paths: list[str], random: np.random.Generator) -> dict[str, list[str]]:
    ends = np.round(np.cumsum(list(SHARES.values())) * len(paths)).astype(int)
    parts = np.split(random.permutation(len(paths)), ends[:-1])
    return {split: [paths[index] for index in sorted(part)] for split, part in zip(SHARES, parts, strict=True)}


def write_clips(path: str, folder: Path, values: flags.FlagValues, random: np.random.Generator) -> list[Path]:
    signal = read_mono(path, values.sample_rate)
    length = round(values.seconds * values.sample_rate)
    clips = [clip for clip in clips_of(signal, values.sample_rate, length, random) if clip.any()]
    if not clips:
        raise AudioError(f"{path}: is silent.")
    written = [folder / f"{number:03}.wav" for number in range(1, len(clips) + 1)]
    for target, clip in zip(written, clips, strict=True):
        audio.write(target, clip, values.sample_rate)
    return written


def write_recipe(path: Path, clips: list[list[Path]], sources: int, count: int, random: np.random.Generator) -> None:
    """Each mixture is the plain sum of clips from different files."""
    columns = [f"source_{number}_{field}" for number in range(1, sources + 1) for field in ("path", "gain")]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["mixture_ID", *columns])
        for number in range(1, count + 1):
            row = [f"{path.stem}-{number:05}"]
            for origin in random.choice(len(clips), sources, replace=False):
                row += [clips[origin][random.integers(len(clips[origin]))].relative_to(path.parent).as_posix(), "1"]
            writer.writerow(row)


def make(values: flags.FlagValues, arguments: list[str]) -> None:
    command.refuse_positional(arguments)
    sounds = absolute(values.sounds)
    recordings, skipped = scan(sounds)
    random = np.random.default_rng(values.seed)
    lines = []
    with new_folder(values.output) as root:
        for split, paths in split_files([recording.path for recording in recordings], random).items():
            clips = []
            for number, path in enumerate(tqdm(paths, desc=split, disable=None), 1):
                name = re.sub(r"\W+", "-", Path(path).stem, flags=re.ASCII)[:60]
                try:
                    clips.append(write_clips(path, root / split / f"{number:05}-{name}", values, random))
                except AudioError as error:
                    skipped[path] = cause(error, path)
            if len(clips) < max(values.sources):
                report_skipped(sounds, skipped)
                raise DataError(
                    f"{sounds}: its {len(recordings)} recordings leave {len(clips)} for {split}, "
                    f"and a mixture needs {max(values.sources)}. Add sounds, or lower --sources."
                )
            count = max(1, round(SHARES[split] * values.mixtures))
            for sources in values.sources:
                write_recipe(root / f"{split}-{sources}.csv", clips, sources, count, random)
            lines.append(f"{split}: {len(clips)} files, {sum(map(len, clips))} clips, {count} mixtures a recipe")
    report_skipped(sounds, skipped)
    print("\n".join(lines))


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("sounds", None, "A folder of recordings with one sound each.", values, required=True)
    flags.DEFINE_string("output", None, "A new folder for the data set.", values, required=True)
    flags.DEFINE_multi_integer("sources", [2, 3], "Sounds in a mixture. Repeatable.", 2, flag_values=values)
    flags.DEFINE_integer("mixtures", 20000, "Fixed mixtures, shared out like the files.", 1, flag_values=values)
    flags.DEFINE_float("seconds", 3.0, "The length of a clip.", 0.1, flag_values=values)
    flags.DEFINE_integer("sample_rate", 16000, "In Hz.", 1000, flag_values=values)
    flags.DEFINE_integer("seed", 0, "The same seed gives the same data set.", 0, flag_values=values)
    return command.run("make_sound_mixtures", __doc__, values, make, argv)


if __name__ == "__main__":
    sys.exit(main())
