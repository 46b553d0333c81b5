"""Single-source recordings, grouped by speaker or class."""

import dataclasses
import logging
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from kerasep.data.mixing.settings import Folders
from kerasep.data.readers.index import Recording, scan
from kerasep.data.readers.splits import speaker_roots, split_of
from kerasep.errors import DataError

SHORTEST_SECONDS = 0.1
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
    """

    path: Path
    recordings: dict[str, list[Recording]] = dataclasses.field(repr=False)
    skipped: dict[str, str] = dataclasses.field(default_factory=dict, repr=False)
    labelled: bool = True
    source_names: tuple[str, ...] | None = None
    reverberant: dict[str, str] = dataclasses.field(default_factory=dict, repr=False)
    noise: "Corpus | None" = None
    split: str | None = None

    kind = "single-source recordings"

    @property
    def speakers(self) -> tuple[str, ...]:
        return tuple(sorted(self.recordings))

    def all_recordings(self) -> list[Recording]:
        return [recording for speaker in self.speakers for recording in self.recordings[speaker]]


def read_corpus(folders: Folders | Path | Iterable[Path], split: str | None = None) -> Corpus:
    """Reads folders with a subfolder for each speaker, or their `split`. Subfolders of one name hold one speaker."""
    roots = [absolute(folder) for folder in ([folders] if isinstance(folders, str | os.PathLike) else folders)]
    if not roots:
        raise DataError("A list of folders is empty. Name at least one.")
    corpus = Corpus(roots[0], {}, split=split_of(split or ""))
    for root in roots:
        if not root.is_dir():
            raise DataError(f"{root}: there is no such folder.")
        for folder in speaker_roots(root, split):
            _add_folder(corpus, folder)
    report_skipped(corpus.path, corpus.skipped)
    if not corpus.recordings:
        raise DataError(f"{corpus.path}: holds no usable recordings. Give a folder with a subfolder for each speaker.")
    return corpus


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


def _add_folder(corpus: Corpus, root: Path) -> None:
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
        corpus.recordings.setdefault(speaker, []).append(recording)
