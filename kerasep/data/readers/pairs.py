"""Folders of noisy and clean pairs: VoiceBank-DEMAND, the DNS Challenge, MS-SNSD, and `clean/` beside `noisy/`."""

import collections
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kerasep.data.mixing.settings import is_reverberant
from kerasep.data.readers import corpus
from kerasep.data.readers.audio_files import FileSet, Item, Part, length_mismatch
from kerasep.data.readers.index import Recording, scan, subfolders
from kerasep.data.readers.splits import choose_split, split_of, splits_among
from kerasep.errors import DataError

SPEECH, NOISE = "speech", "noise"

_DNS_WRAPPERS = ("datasets", "synthetic")
_DNS_ROOMS = {False: "no_reverb", True: "with_reverb"}
# DNS and MS-SNSD describe the noise in a noisy file's name, and end it with the clean file's number.
_NUMBER = re.compile(r"(fileid_\d+|clnsp\d+)$")
_SIDE = re.compile(r"[-_. ]?(clean|noisy)[-_. ]?")


class Twins(NamedTuple):
    clean: Path
    noisy: Path


class Pairs(FileSet):
    """The sources are the clean file, and as noise what the noisy one holds besides."""

    source_names: tuple[str, ...]

    def _signals(self, index: int, start: int, length: int, exact: bool) -> np.ndarray:
        noisy, clean, *_ = super()._signals(index, start, length, exact)
        return np.stack([noisy, *(clean if name == SPEECH else noisy - clean for name in self.source_names)])


def find_twins(root: Path, *, split: str | None, task: str, depth: int = 5) -> list[Twins]:
    """The folders of the split, at or under `root`, or none if this is no such set. `root` may be a noisy folder."""
    inside = subfolders(root)
    if beside := _side_by_side(inside):
        return [inner for twins in _of_split(root, beside, split) for inner in _split_within(twins, split)]
    onward = {name: folder for name, folder in _onward(inside).items() if _leads_to_twins(folder, depth)}
    if not onward:
        beside = _side_by_side(subfolders(root.parent)) if "noisy" in root.name.lower() else []
        return [inner for twins in beside if twins.noisy == root for inner in _split_within(twins, split)]
    if splits := _by_split([folder for folder in onward.values() if _split_in(folder.name)]):
        chosen = choose_split(root, splits, split)
    elif rooms := onward.get(_DNS_ROOMS[is_reverberant(task)]):
        chosen = [rooms]
    else:
        chosen = list(onward.values())
    return [twins for folder in chosen for twins in find_twins(folder, split=split, task=task, depth=depth - 1)]


def read_pairs(
    root: Path,
    folders: Sequence[Twins],
    *,
    sample_rate: int | None,
    num_sources: int | None,
    source_names: Sequence[str] | None,
) -> Pairs | None:
    """None for a corpus that merely has classes called clean and noisy among others."""
    headers: dict[str, Recording] = {}
    skipped: dict[str, str] = {}
    found = [(twins, item) for twins in folders for item in _items(twins, headers, skipped)]
    if not found:
        among_others = folders[0].noisy.parent == root and len(subfolders(root)) > 3
        if among_others or not folders[0].clean.is_relative_to(root):
            return None
        why = f" For one, {next(iter(skipped))} {next(iter(skipped.values()))}" if skipped else ""
        raise DataError(f"{folders[0].noisy}: holds no recording that pairs with one in {folders[0].clean}.{why}")
    names = tuple(source_names or (SPEECH, NOISE)[:num_sources])
    if not set(names) <= {SPEECH, NOISE}:
        raise DataError(
            f"{root}: holds noisy and clean pairs, whose sources are {SPEECH} and {NOISE}, not {', '.join(names)}."
        )
    corpus.report_skipped(root, skipped)
    if max(collections.Counter(item.name for _, item in found).values()) > 1:
        for twins, item in found:
            item.name = f"{twins.noisy.relative_to(root).as_posix()}/{item.name}"
    kind = f"noisy and clean pairs ({', '.join(str(twins.noisy.relative_to(root.parent)) for twins in folders)})"
    items = [item for _, item in found]
    pairs = Pairs(root, kind, items, sample_rate=sample_rate, mode="min", num_sources=len(names), headers=headers)
    pairs.source_names, pairs.skipped = names, skipped
    return pairs


def _items(twins: Twins, headers: dict[str, Recording], skipped: dict[str, str]) -> list[Item]:
    """Adds to `headers` and `skipped`. Several noisy files may share a clean one."""
    clean, noisy = (_recordings(folder, headers, skipped) for folder in twins)
    by_key = collections.defaultdict(list)
    for name, recording in clean.items():
        by_key[_key(name)].append(recording)
    items, unpaired = [], {recording.path for recording in clean.values()}
    for name, mixture in noisy.items():
        matches = [clean[name]] if name in clean else by_key.get(_key(name), [])
        unpaired -= {match.path for match in matches}
        if len(matches) != 1:
            skipped[mixture.path] = f"has {len(matches) or 'no'} clean files of its name in {twins.clean.name}."
        elif mismatch := length_mismatch([mixture.seconds, matches[0].seconds]):
            skipped[mixture.path] = mismatch
        else:
            items.append(Item(name, [Part(matches[0].path)], mixture=Part(mixture.path)))
    skipped |= dict.fromkeys(sorted(unpaired), f"has no noisy file of its name in {twins.noisy.name}.")
    return items


def _recordings(folder: Path, headers: dict[str, Recording], skipped: dict[str, str]) -> dict[str, Recording]:
    """By path without extension, which is also where `kerasep separate` puts a recording's outputs."""
    while (inner := subfolders(folder)).keys() == {folder.name.lower()}:  # An archive, unpacked into its own name.
        (folder,) = inner.values()
    recordings, unreadable = scan(folder)
    skipped |= unreadable
    headers |= {recording.path: recording for recording in recordings}
    return {Path(one.path).relative_to(folder).with_suffix("").as_posix(): one for one in recordings}


def _key(name: str) -> str:
    number = _NUMBER.search(name.lower())
    return number[0] if number else _SIDE.sub("", name.lower())


def _side_by_side(inside: Mapping[str, Path]) -> list[Twins]:
    """Folders whose names differ only in that one says noisy where the other says clean."""
    twins = ((name.replace("noisy", "clean"), folder) for name, folder in inside.items() if "noisy" in name)
    return [Twins(inside[clean], noisy) for clean, noisy in twins if clean in inside]


def _of_split(root: Path, beside: Sequence[Twins], split: str | None) -> list[Twins]:
    """One pair of folders serves for any split, since there is no other folder that the user could give."""
    splits = _by_split([twins.noisy for twins in beside if _split_in(twins.noisy.name)])
    if len(beside) == 1 or not splits:
        if split_of(split or "") == "train" and splits.keys() & {"valid", "test"}:
            corpus.logger.warning("%s has no training split, so this takes %s.", root, beside[0].noisy.name)
        return list(beside)
    named = [twins.noisy for twins in beside if twins.noisy.name == split]
    chosen = named or choose_split(root, splits, split)
    return [twins for twins in beside if twins.noisy in chosen]


def _split_within(twins: Twins, split: str | None) -> list[Twins]:
    """For `clean/train` beside `noisy/train`."""
    clean, noisy = map(subfolders, twins)
    splits = {name: folder for name, folder in splits_among(noisy).items() if name in clean}
    if 2 * len(splits) <= len(noisy):
        return [twins]
    return [Twins(clean[folder.name.lower()], folder) for folder in choose_split(twins.noisy, splits, split)]


def _split_in(name: str) -> str | None:
    """The split that a name such as `noisy_testset_wav` or `training_set` mentions."""
    words = re.findall(r"[a-z]+", name.lower())
    return next(filter(None, (split_of(word.removesuffix("set")) for word in words)), None)


def _by_split(folders: Sequence[Path]) -> dict[str, Path]:
    """Under names that `choose_split` knows. Several folders of one split are its parts."""
    splits = [_split_in(folder.name) or "" for folder in folders]
    return {
        split if splits.count(split) == 1 else f"{split}-{folder.name.lower()}": folder
        for split, folder in zip(splits, folders, strict=True)
    }


def _onward(inside: Mapping[str, Path]) -> dict[str, Path]:
    known = (*_DNS_WRAPPERS, *_DNS_ROOMS.values())
    return {name: folder for name, folder in inside.items() if len(inside) == 1 or name in known or _split_in(name)}


def _leads_to_twins(folder: Path, depth: int) -> bool:
    inside = subfolders(folder)
    deeper = (_leads_to_twins(one, depth - 1) for one in _onward(inside).values())
    return depth > 0 and (bool(_side_by_side(inside)) or any(deeper))
