"""Usage: python tools/corpora/split_karaoke.py --corpus MIR-1K --output FOLDER

Turns MIR-1K, whose clips have a backing track on the left and a singer on the right, into a folder of stems for each
performance. Some songs were sung by several people, so performances that share lyrics stay in one split.
"""

import collections
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import flags
from scipy.sparse.csgraph import connected_components

from kerasep import audio
from kerasep.commands import command
from kerasep.data.output_folders import new_folder
from kerasep.errors import DataError

DEAL = ("train", "test", "train", "valid", "train", "train", "test", "train", "train", "train")
PHRASE_CHARACTERS = 8
LEVEL = 0.05


def performances_in(corpus: Path) -> dict[str, list[Path]]:
    """Clips are named singer_song_clip."""
    clips = collections.defaultdict(list)
    for path in sorted((corpus / "Wavfile").glob("*_*_*.wav")):
        clips[path.stem.rpartition("_")[0]].append(path)
    if not clips:
        raise DataError(f"{corpus}: has no clips such as Wavfile/amy_1_01.wav.")
    return clips


def phrases(corpus: Path, clips: list[Path]) -> set[str]:
    lyrics = "".join((corpus / "Lyrics" / f"{clip.stem}.txt").read_text("cp950") for clip in clips)
    sung = "".join(filter(str.isalpha, lyrics))
    return {sung[start : start + PHRASE_CHARACTERS] for start in range(len(sung) - PHRASE_CHARACTERS + 1)}


def song_numbers(lyrics: list[set[str]]) -> np.ndarray:
    return connected_components(np.array([[bool(one & other) for other in lyrics] for one in lyrics]))[1]


def write_stems(clips: list[Path], folder: Path) -> None:
    """At equal levels, as this corpus is usually mixed."""
    recordings = [audio.read(clip) for clip in clips]
    stereo = np.concatenate([samples for samples, _ in recordings])
    if stereo.shape[1:] != (2,) or not stereo.any(axis=0).all():
        raise DataError(f"{clips[0]}: needs a backing track on the left and a singer on the right.")
    for name, stem in zip(("accompaniment", "vocals"), stereo.T, strict=True):
        audio.write(folder / f"{name}.wav", stem * (LEVEL / stem.std()), recordings[0][1])


def split(values: flags.FlagValues, arguments: list[str]) -> None:
    command.refuse_positional(arguments)
    corpus = Path(values.corpus)
    performances = performances_in(corpus)
    songs = song_numbers([phrases(corpus, clips) for clips in performances.values()])
    splits = np.take(DEAL, songs, mode="wrap")
    with new_folder(values.output) as root:
        for (name, clips), its_split in zip(performances.items(), splits, strict=True):
            write_stems(clips, root / its_split / name)
    for name in ("train", "valid", "test"):
        its_songs = songs[splits == name]
        print(f"{name}: {len(its_songs)} performances of {len(set(its_songs))} songs")


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("corpus", None, "The folder that holds Wavfile and Lyrics.", values, required=True)
    flags.DEFINE_string("output", None, "A new folder for the stems.", values, required=True)
    return command.run("split_karaoke", __doc__, values, split, argv)


if __name__ == "__main__":
    sys.exit(main())
