"""RealTalkLibri as its authors' loader reads it: `RTL/extracted_<session>/libri/<folder>/<a>_<b>_<anything>.wav`.

The three files of an example share `<a>_<b>`, and the mixture has "mixed" in its name.
"""

import collections
import re
from collections.abc import Sequence
from pathlib import Path

from kerasep.data.readers.audio_files import FileSet, Item, Part, length_mismatch, no_such_task
from kerasep.data.readers.corpus import report_skipped
from kerasep.data.readers.index import Recording, scan, subfolders
from kerasep.data.readers.splits import split_of
from kerasep.errors import DataError

_SESSION = re.compile(r"extracted_\d+")
_TEST_SESSIONS = ("extracted_7", "extracted_16")


def find_sessions(root: Path, split: str | None) -> list[Path]:
    """The test split is the authors' two sessions and "train" any others. Without both kinds there are no splits."""
    inside = subfolders(root)
    near = {root.name.lower(): root} | inside | (subfolders(inside["rtl"]) if list(inside) == ["rtl"] else {})
    sessions = {name: path for name, path in near.items() if _SESSION.fullmatch(name) and "libri" in subfolders(path)}
    if split_of(split or "") == "valid" and len({name in _TEST_SESSIONS for name in sessions}) > 1:
        raise DataError(f"{root}: has no split 'valid', only train and test. Give the folder of a session to use.")
    testing = split_of(split or "test") != "train"
    return [path for name, path in sessions.items() if (name in _TEST_SESSIONS) == testing] or list(sessions.values())


def read_sessions(root: Path, sessions: Sequence[Path], *, task: str, sample_rate: int | None) -> FileSet:
    if task != "clean":
        raise no_such_task(root, task, "separate noise or rooms")
    groups: dict[str, list[Recording]] = collections.defaultdict(list)
    skipped: dict[str, str] = {}
    for session in sessions:
        libri = subfolders(session)["libri"]
        recordings, unreadable = scan(libri)
        skipped |= unreadable
        for recording in recordings:
            path = Path(recording.path).relative_to(libri)
            groups["_".join([session.name, *path.parent.parts, *path.stem.split("_")[:2]])].append(recording)
    items = []
    for name, group in groups.items():
        mixtures = [Part(one.path) for one in group if "mixed" in Path(one.path).name]
        sources = [Part(one.path) for one in group if "mixed" not in Path(one.path).name]
        if (len(mixtures), len(sources)) != (1, 2):
            skipped[group[0].path] = f"its example has {len(mixtures)} mixture(s) and {len(sources)} source(s)."
        elif mismatch := length_mismatch([one.seconds for one in group]):
            skipped[group[0].path] = mismatch
        else:
            items.append(Item(name, sources, mixture=mixtures[0]))
    report_skipped(root, skipped)
    if not items:
        raise DataError(f"{root}: has no RealTalkLibri mixture with both its sources. Unpack the archive again.")
    headers = {one.path: one for group in groups.values() for one in group}
    result = FileSet(root, "RealTalkLibri", items, sample_rate=sample_rate, mode="min", headers=headers)
    result.skipped, result.interchangeable = skipped, True
    return result
