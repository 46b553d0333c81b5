"""Chooses the folders of a split, under the names that data sets give them."""

import re
from collections.abc import Mapping
from pathlib import Path

from kerasep.data.readers.index import subfolders, walk
from kerasep.errors import DataError, suggestion

_NAMES = {
    "train": ("train", "tr", "training"),
    "valid": ("valid", "validation", "val", "dev", "cv"),
    "test": ("test", "tt", "eval", "testing", "evaluation"),
}
_PART = re.compile(r"(train|dev|valid|test)[-_](?!\d+$).+|(train)-(100|360|500)")
# Folders that archives unpack into, and that hold the speakers' folders without being speakers.
_WRAPPERS = ("librispeech", "libritts", "wav", "wavs", "wav48", "wav48_silence_trimmed", "audio", "flac", "aac", "data")


def split_of(name: str) -> str | None:
    """ "train", "valid" or "test" for a name like `tr` or `dev-clean`, else None."""
    name = name.lower()
    if match := _PART.fullmatch(name):
        name = match[1] or match[2]
    return next((split for split, names in _NAMES.items() if name in names), None)


def splits_among(folders: Mapping[str, Path]) -> dict[str, Path]:
    return {name: folder for name, folder in folders.items() if split_of(name)}


def choose_split(root: Path, present: Mapping[str, Path], split: str | None) -> list[Path]:
    """The folder of that name, or of another name for it, or else all its parts, like `train-100` and `train-360`."""
    if split is None:
        if len(present) == 1:
            return list(present.values())
        split = "train" if any(split_of(name) == "train" for name in present) else "test"
    wanted = split.lower()
    family = next((name for name, names in _NAMES.items() if wanted in names), None)
    for name in (wanted, *_NAMES.get(family or "", ())):
        if name in present:
            return [present[name]]
    if parts := [folder for name, folder in present.items() if family and split_of(name) == family]:
        return parts
    raise DataError(
        f"{root}: has no split {split!r}, only {', '.join(present)}."
        f"{suggestion(split, present) or ' Give the folder of the one to use.'}"
    )


def speaker_roots(folder: Path, split: str | None, depth: int = 4) -> list[Path]:
    """Goes down through wrappers and splits to the folders that hold the speakers."""
    inside = subfolders(folder)
    splits = splits_among(inside)
    wrappers = [name for name in inside if name in _WRAPPERS or name == folder.name.lower()]
    if not depth or not (splits or wrappers):
        return [folder]
    filled = {name for name, one in inside.items() if next(walk(one), None)}
    # A class may be called "train" as well, as in ESC-50, so splits must be most of what is there.
    if 2 * len(filled & splits.keys()) > len(filled):
        chosen = choose_split(folder, {name: one for name, one in splits.items() if name in filled}, split)
    elif len(filled) == 1 and filled <= set(wrappers):
        chosen = [inside[filled.pop()]]
    else:
        return [folder]
    return [root for one in chosen for root in speaker_roots(one, split, depth - 1)]
