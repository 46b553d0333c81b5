"""Usage: python tools/corpora/gather_speech.py --train FOLDER... --valid FOLDER... --output FOLDER [flags]

Gathers several corpora into the one that the speech presets train on: OUTPUT/train and OUTPUT/valid, with a folder for
each speaker. Recordings are linked where the system allows it. Common Voice's clips are filtered, trimmed and written
anew, and those of the held-out languages go to OUTPUT/test-languages. Those of no known speaker go to
OUTPUT/unlabelled.
"""

import collections
import csv
import io
import shutil
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from absl import flags
from tqdm import tqdm

from kerasep import audio
from kerasep.commands import command
from kerasep.data.channels import read_mono
from kerasep.data.output_folders import new_folder
from kerasep.data.readers.corpus import read_corpus
from kerasep.errors import AudioError, DataError
from kerasep.host import files

RATE = 16000
UNLABELLED = "unlabelled"
HELD_OUT_LANGUAGES = ("ar", "fi", "ja", "pl", "rw", "ta")
HELD_OUT_READERS = ("84", "652", "1673", "2035", "2412", "3000", "3576", "5536", "6295", "7850")
PEAK = 0.9
FRAME = 512
MARGIN_FRAMES = 4
LEAST_RANGE_DB = 42.0  # between the speech and the background
SPEECH_RANGE_DB = 30.0
MOST_CLIPPED = 1e-3
LEAST_CLIP_SECONDS = 1.0
LEAST_SPEAKER_SECONDS = 4.0  # A shorter one would be looped to fill a training window.


def cleaned(signal: np.ndarray) -> np.ndarray | None:
    """A clip without the silence around it, or None if it is noisy, clipped or short."""
    if len(signal) < LEAST_CLIP_SECONDS * RATE or np.mean(np.abs(signal) > 0.98) > MOST_CLIPPED:
        return None
    frames = signal[: len(signal) // FRAME * FRAME].reshape(-1, FRAME)
    levels = 10 * np.log10(frames.var(axis=1) + 1e-12)
    recorded = levels[levels > -100]  # Digital silence says nothing of the background.
    if not len(recorded) or (speech := np.percentile(levels, 95)) - np.percentile(recorded, 10) < LEAST_RANGE_DB:
        return None
    # Over three frames, so that the click of the record button does not count as speech.
    lasting = np.flatnonzero(np.convolve(levels > speech - SPEECH_RANGE_DB, np.ones(3), "same") == 3)
    kept = frames[max(0, lasting[0] - MARGIN_FRAMES) : lasting[-1] + MARGIN_FRAMES + 1] if len(lasting) else frames[:0]
    return kept.ravel() if kept.size >= LEAST_CLIP_SECONDS * RATE else None


def common_voice_speakers(root: Path) -> dict[str, list[Path]]:
    """Each contributor's clips, in all their languages. The clips that no table names are under `UNLABELLED`."""
    tables = sorted([*root.glob("validated.tsv"), *root.glob("*/validated.tsv")])
    if not tables:
        raise DataError(f"{root}: holds no validated.tsv. Give one language of Common Voice, or the folder above.")
    speakers: dict[str, list[Path]] = collections.defaultdict(list)
    for table in tables:
        rows = csv.DictReader(io.StringIO(files.read_text(table)), delimiter="\t", quoting=csv.QUOTE_NONE)
        if not {"client_id", "path"} <= set(rows.fieldnames or ()):
            raise DataError(f"{table}: has no columns client_id and path.")
        clips = set(table.parent.glob("clips/*"))
        for row in rows:
            name, clip = (
                "".join(filter(str.isalnum, row["client_id"]))[:12],
                table.parent / "clips" / Path(row["path"]).name,
            )
            speakers[f"cv-{name}"] += clips & {clip}
            clips.discard(clip)
        speakers[UNLABELLED] += sorted(clips)
    return speakers


def usable_clips(paths: Sequence[Path]) -> Iterator[tuple[Path, np.ndarray]]:
    for path in paths:
        try:
            signal = read_mono(path, RATE)
        except AudioError as error:
            print(f"Left out {error}", file=sys.stderr)
            continue
        if (clip := cleaned(signal)) is not None:
            yield path, clip


def add_clips(speakers: Mapping[str, Sequence[Path]], held_out: Collection[str], output: Path) -> None:
    for speaker, paths in tqdm(speakers.items(), unit=" speakers", disable=None):
        tested = [path for path in paths if path.parts[-3] in held_out]
        if speaker == UNLABELLED:
            folder, clips = output / UNLABELLED, usable_clips([path for path in paths if path not in tested])
        else:
            folder, kept = output / ("test-languages" if tested else "train") / speaker, list(usable_clips(paths))
            clips = iter(kept if sum(len(clip) for _, clip in kept) >= LEAST_SPEAKER_SECONDS * RATE else [])
        for path, clip in clips:
            audio.write(folder / f"{path.stem}.flac", clip * (PEAK / np.abs(clip).max()), RATE)


def add_speakers(folder: str, split: str, held_out: Collection[str], output: Path) -> None:
    corpus = read_corpus(folder)
    for speaker, recordings in corpus.recordings.items():
        for source in (Path(recording.path) for recording in recordings):
            name = "_".join(source.relative_to(corpus.path).parts[1:]) or source.name
            target = output / ("valid" if speaker in held_out else split) / speaker / name
            if target.exists():
                raise DataError(f"{source}: another of the folders has the same speaker and file.")
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                target.symlink_to(source)
            except OSError:
                shutil.copyfile(source, target)


def gather(values: flags.FlagValues, arguments: list[str]) -> None:
    command.refuse_positional(arguments)
    with new_folder(values.output) as output:
        for split in ("train", "valid"):
            for folder in getattr(values, split):
                add_speakers(folder, split, values.hold_out, output)
        if shared := {path.name for path in output.glob("train/*")} & {path.name for path in output.glob("valid/*")}:
            raise DataError(f"the speaker {min(shared)} is under both --train and --valid.")
        for folder in values.common_voice:
            add_clips(common_voice_speakers(Path(folder).absolute()), values.test_languages, output)
        for folder in values.unlabelled:
            add_clips({UNLABELLED: [Path(one.path) for one in read_corpus(folder).all_recordings()]}, (), output)
    for made in sorted(Path(values.output).iterdir()):
        corpus = read_corpus(made)
        hours = sum(recording.seconds for recording in corpus.all_recordings()) / 3600
        print(f"{made}: {len(corpus.speakers)} speakers, {hours:.1f} hours")


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_multi_string("train", None, "A folder of speakers to train on. Repeatable.", values, required=True)
    flags.DEFINE_multi_string("valid", [], "A folder of speakers to validate on. Repeatable.", values)
    flags.DEFINE_list("hold_out", list(HELD_OUT_READERS), "Speakers under --train to validate on instead.", values)
    flags.DEFINE_multi_string(
        "common_voice", [], "A language of Common Voice, or a folder of them. Repeatable.", values
    )
    flags.DEFINE_multi_string("unlabelled", [], "A folder of clips of unknown speakers. Repeatable.", values)
    flags.DEFINE_list("test_languages", list(HELD_OUT_LANGUAGES), "Its languages that are kept for testing.", values)
    flags.DEFINE_string("output", None, "The folder to make.", values, required=True)
    return command.run("gather_speech", __doc__, values, gather, argv)


if __name__ == "__main__":
    sys.exit(main())
