"""Single-source recordings, grouped by speaker or class."""

import dataclasses
import functools
import itertools
import logging
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from kerasep.audio.suffixes import AUDIO_SUFFIXES
from kerasep.data.mixing.settings import Folders
from kerasep.data.packs.opening import Pack
from kerasep.data.readers import manifests
from kerasep.data.readers.index import SHORTEST_SECONDS, Recording, cause, estimated, scan
from kerasep.data.readers.splits import speaker_roots, split_of
from kerasep.data.readers.text_files import foreign_format, not_read
from kerasep.errors import AudioError, DataError
from kerasep.host.walking import files_under

_OPENED_ROWS = 5000
_NAMED_IN_LOG = 10
_LIBRISPEECH_NAME = re.compile(r"(\d+)-\d+-\d{4}\.\w+")

logger = logging.getLogger(__name__)


@dataclasses.dataclass(eq=False)
class Corpus:
    """Recordings of one source each, to be mixed on the fly.

    Attributes:
        path: Where it was found.
        recordings: By speaker or class. With named sources, a speaker is `<source name>/<speaker>`.
        skipped: Why each file that was left out was left out.
        labelled: False when the files lie in one folder, so that each has to count as a speaker of its own.
        source_names: The sources' names, when each is drawn from speakers of its own.
        reverberant: For a recording's path, that of the same recording in a room.
        noise: The noise that belongs to the corpus.
        split: The split that was asked for, which is then taken of any noise as well.
        pack: The pack that it came in, which may hold noise and rooms too.
    """

    path: Path
    recordings: dict[str, Sequence[Recording]] = dataclasses.field(repr=False)
    skipped: dict[str, str] = dataclasses.field(default_factory=dict, repr=False)
    labelled: bool = True
    source_names: tuple[str, ...] | None = None
    reverberant: dict[str, str] = dataclasses.field(default_factory=dict, repr=False)
    noise: "Corpus | None" = None
    split: str | None = None
    pack: Pack | None = None

    kind = "single-source recordings"

    @property
    def speakers(self) -> tuple[str, ...]:
        return tuple(sorted(self.recordings))

    @property
    def count(self) -> int:
        return sum(map(len, self.recordings.values()))

    def all_recordings(self) -> list[Recording]:
        return [recording for speaker in self.speakers for recording in self.recordings[speaker]]

    def seconds(self, speaker: str) -> np.ndarray:
        """The length of each of a speaker's recordings, or 0 where that is not known."""
        held = self.recordings[speaker]
        return held.seconds() if isinstance(held, manifests.Rows) else np.array([one.seconds for one in held])

    def leave_out(self, unusable: Mapping[str, str]) -> None:
        """Moves recordings to `skipped`, by their names."""
        self.skipped |= unusable
        kept = {name: [one for one in held if one.name not in unusable] for name, held in self.recordings.items()}
        self.recordings = {name: held for name, held in kept.items() if held}


def read_corpus(
    folders: Folders | Path | Iterable[Path],
    split: str | None = None,
    data_root: Sequence[Path] = (),
    with_headers: bool = False,
) -> Corpus:
    """Reads manifests, or folders with a subfolder for each speaker, or their `split`. One name is one speaker.

    The files of a long manifest are not opened, unless `with_headers`.
    """
    roots = [absolute(folder) for folder in ([folders] if isinstance(folders, str | os.PathLike) else folders)]
    if not roots:
        raise DataError("A list of folders is empty. Name at least one.")
    corpus = Corpus(roots[0], {}, split=split_of(split or ""))
    for root in roots:
        if not root.exists() or (root.is_file() and root.suffix.lower() in AUDIO_SUFFIXES):
            raise DataError(f"{root}: there is no such folder.")
        for place in manifests.find(root, split) or speaker_roots(root, split):
            if manifest := place if place.is_file() else manifests.held_by(place):
                found = _from_manifest(corpus, manifests.read_manifest(manifest, split, data_root), with_headers)
            else:
                found = _from_folder(corpus, place)
            for speaker, held in found.items():
                corpus.recordings[speaker] = [*known, *held] if (known := corpus.recordings.get(speaker)) else held
    report_skipped(corpus.path, corpus.skipped)
    if not corpus.recordings:
        for entry in itertools.islice(files_under(corpus.path), _NAMED_IN_LOG):
            if kind := foreign_format(entry.name):
                raise not_read(Path(entry.path), kind)
        raise DataError(f"{corpus.path}: holds no usable recordings. Give a folder with a subfolder for each speaker.")
    return corpus


def is_listed(root: Path, split: str | None) -> bool:
    """Whether a manifest says what the corpus holds, and not its folders."""
    return bool(manifests.find(root, split)) or any(map(manifests.held_by, speaker_roots(root, split)))


def with_roles(path: Path, roles: Mapping[str, Corpus], split: str | None) -> Corpus:
    """Joins one corpus for each named source."""
    return Corpus(
        path,
        {f"{role}/{speaker}": held for role, corpus in roles.items() for speaker, held in corpus.recordings.items()},
        {file: why for corpus in roles.values() for file, why in corpus.skipped.items()},
        source_names=tuple(roles),
        split=split,
    )


def absolute(path: str | os.PathLike[str]) -> Path:
    """Without `~` and `..`, but with links kept, since their names may be what says which speaker or split it is."""
    return Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100


def report_skipped(path: object, skipped: Mapping[str, str]) -> None:
    if skipped:
        lines = [f"  {file}: {why}" for file, why in list(skipped.items())[:_NAMED_IN_LOG]]
        rest = [f"  and {len(skipped) - len(lines)} more, which `kerasep data` lists."] * (len(skipped) > len(lines))
        logger.warning("\n".join([f"Skipped {len(skipped)} in {path}:", *lines, *rest]))


def _from_manifest(
    corpus: Corpus, manifest: manifests.Manifest, with_headers: bool
) -> Mapping[str, Sequence[Recording]]:
    corpus.skipped |= manifest.skipped
    corpus.labelled &= manifest.labelled
    if sum(map(len, manifest.recordings.values())) > _OPENED_ROWS and not with_headers:
        return manifest.recordings
    found: dict[str, list[Recording]] = {}
    header = functools.cache(estimated)
    for speaker, rows in manifest.recordings.items():
        for row in rows:
            try:
                recording = Recording(row.path, *header(row.path), row.excerpt)
            except AudioError as error:
                corpus.skipped[row.name] = cause(error, row.path)
                continue
            if recording.seconds >= SHORTEST_SECONDS:
                found.setdefault(speaker, []).append(recording)
            elif row.excerpt and row.excerpt.start:
                corpus.skipped[row.name] = "starts where the file has ended. A manifest's times are in seconds."
            else:
                corpus.skipped[row.name] = f"is shorter than {SHORTEST_SECONDS} s."
    return found


def _from_folder(corpus: Corpus, root: Path) -> Mapping[str, Sequence[Recording]]:
    found: dict[str, list[Recording]] = {}
    recordings, skipped = scan(root, exact=False)
    corpus.skipped |= skipped
    prefix = len(str(root).rstrip(os.sep)) + 1
    nested = sum(os.sep in recording.path[prefix:] for recording in recordings)
    by_folder = 2 * nested >= len(recordings)
    for recording in recordings:
        relative = recording.path[prefix:]
        speaker, in_folder, _ = relative.partition(os.sep)
        if recording.seconds < SHORTEST_SECONDS:
            corpus.skipped[recording.path] = f"is shorter than {SHORTEST_SECONDS} s."
            continue
        if named := _LIBRISPEECH_NAME.fullmatch(relative.rpartition(os.sep)[2]):
            # A reader's own folder holds chapters, which must not pass for speakers.
            speaker = named[1] if named[1] == root.name or not in_folder else speaker
        elif by_folder and not in_folder:
            corpus.skipped[recording.path] = "is in no speaker's or class's folder."
            continue
        elif not in_folder:
            corpus.labelled = False
        found.setdefault(speaker, []).append(recording)
    return found
