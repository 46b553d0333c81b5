"""Folders of noisy and clean pairs: VoiceBank-DEMAND, the DNS Challenge, MS-SNSD, and `clean/` beside `noisy/`."""

import collections
import logging
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kerasep import audio
from kerasep.data.channels import read_mono, to_channels
from kerasep.data.mixing.settings import is_reverberant
from kerasep.data.mixture_set import resampled_span
from kerasep.data.readers import corpus
from kerasep.data.readers.alignment import Alignment, align
from kerasep.data.readers.audio_files import FileSet, Item, Part, length_mismatch
from kerasep.data.readers.index import Recording, cause, scan, subfolders
from kerasep.data.readers.roles import NOISE, SPEECH
from kerasep.data.readers.splits import choose_split, split_of, splits_among
from kerasep.errors import AudioError, DataError

_CHECKED_SECONDS = 3600
_DNS_WRAPPERS = ("datasets", "synthetic")
_DNS_ROOMS = {False: "no_reverb", True: "with_reverb"}
# DNS and MS-SNSD describe the noise in a noisy file's name, and end it with the clean file's number.
_NUMBER = re.compile(r"(fileid_\d+|clnsp\d+)$")
_SIDE = re.compile(r"[-_. ]?(clean|noisy)[-_. ]?")

logger = logging.getLogger(__name__)


class Twins(NamedTuple):
    clean: Path
    noisy: Path


class Pairs(FileSet):
    """The sources are the clean file, lined up with the noisy one, and as noise what the noisy one holds besides."""

    source_names: tuple[str, ...]

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.alignments: dict[str, Alignment] = {}

    def alignment(self, index: int) -> Alignment:
        """Raises `AudioError` if the two files do not belong together."""
        item = self.items[index]
        if item.name not in self.alignments:
            self.alignments[item.name] = _aligned(*map(self.header, item.parts()))
        return self.alignments[item.name]

    def _signals(self, index: int, start: int, length: int, exact: bool) -> np.ndarray:
        lag, gain, fine = self.alignment(index)
        noisy, clean, *_ = super()._signals(index, start, length, exact)
        if lag:
            header, (samples, rate) = self.header(self.items[index].sources[0]), self.extent(index)
            clean = to_channels(self._delayed(header, lag, fine, rate, start, length, exact), noisy.shape[-1])
            # Where only the noisy file was running, its speech would pass for noise.
            seconds = np.arange(start, start + length) / rate - lag / fine
            shared = (seconds >= 0) & (seconds < header.seconds) & (np.arange(start, start + length) < samples)
            noisy, clean = noisy * shared[:, None], clean * shared[:, None]
        clean = clean * np.float32(gain)
        return np.stack([noisy, *(clean if name == SPEECH else noisy - clean for name in self.source_names)])

    def _delayed(
        self, header: Recording, lag: int, fine: int, rate: int, start: int, length: int, exact: bool
    ) -> np.ndarray:
        """A window at `rate` of a recording that starts `lag` samples late at the rate `fine`."""
        first, last, offset = resampled_span(start, length, fine, rate)
        delayed = np.zeros((last - first, header.channels), np.float32)
        silent = min(max(0, lag - first), len(delayed))
        span = self._span(header, fine, max(0, first - lag), len(delayed) - silent, exact)
        delayed[silent : silent + len(span)] = span
        return audio.resample(delayed, fine, rate)[offset : offset + length]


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
        raise _nothing_pairs(folders[0], skipped)
    names = tuple(source_names or (SPEECH, NOISE)[:num_sources])
    if not set(names) <= {SPEECH, NOISE}:
        raise DataError(
            f"{root}: holds noisy and clean pairs, whose sources are {SPEECH} and {NOISE}, not {', '.join(names)}."
        )
    if max(collections.Counter(item.name for _, item in found).values()) > 1:
        for twins, item in found:
            item.name = f"{twins.noisy.relative_to(root).as_posix()}/{item.name}"
    kind = f"noisy and clean pairs ({', '.join(str(twins.noisy.relative_to(root.parent)) for twins in folders)})"
    alignments = _check_alignment([item for _, item in found], headers, skipped)
    items = [item for _, item in found if item.mixture and item.mixture.path not in skipped]
    if not items:
        raise _nothing_pairs(folders[0], skipped)
    corpus.report_skipped(root, skipped)
    _report_alignment(root, list(alignments.values()))
    pairs = Pairs(root, kind, items, sample_rate=sample_rate, mode="min", num_sources=len(names), headers=headers)
    pairs.source_names, pairs.skipped, pairs.alignments = names, skipped, alignments
    return pairs


def as_pairs(data: FileSet, names: tuple[str, ...]) -> Pairs:
    """For a set that has mixtures with one source each, and no files of their noise."""
    pairs = Pairs(data.path, data.kind, data.items, sample_rate=data.sample_rate, mode="min", num_sources=len(names))
    pairs.source_names, pairs.skipped = names, data.skipped
    return pairs


def _nothing_pairs(twins: Twins, skipped: Mapping[str, str]) -> DataError:
    why = f" For one, {next(iter(skipped))} {next(iter(skipped.values()))}" if skipped else ""
    return DataError(f"{twins.noisy}: holds no recording that pairs with one in {twins.clean}.{why}")


def _aligned(clean: Recording, noisy: Recording) -> Alignment:
    rate = max(clean.sample_rate, noisy.sample_rate)
    found = align(read_mono(clean.path, rate), read_mono(noisy.path, rate), rate)
    if (mismatch := length_mismatch([clean.seconds, noisy.seconds])) and not (found and found.lag):
        raise AudioError(f"{noisy.path}: {mismatch}")
    if found is None:
        raise AudioError(f"{noisy.path}: does not line up with {clean.path} at any offset.")
    return found


def _check_alignment(
    items: Sequence[Item], headers: Mapping[str, Recording], skipped: dict[str, str]
) -> dict[str, Alignment]:
    """Lines up an hour's worth, spread over the set, and all that differ in length. The rest wait to be read."""
    pairs = [[headers[part.path] for part in item.parts()] for item in items]
    step = math.ceil(sum(noisy.seconds for _, noisy in pairs) / _CHECKED_SECONDS) or 1
    alignments = {}
    for number, (item, (clean, noisy)) in enumerate(zip(items, pairs, strict=True)):
        if number % step == 0 or length_mismatch([clean.seconds, noisy.seconds]):
            try:
                alignments[item.name] = _aligned(clean, noisy)
            except AudioError as error:
                skipped[noisy.path] = cause(error, noisy.path)
    return alignments


def _report_alignment(root: Path, alignments: Sequence[Alignment]) -> None:
    checked = f"of the {len(alignments)} pairs checked so far"
    if lags := [1000 * one.lag / one.sample_rate for one in alignments if one.lag]:
        logger.warning(
            "%s: in %d %s the noisy file is offset, by %+.2f to %+.2f ms. Every pair is lined up as it is read.",
            *(root, len(lags), checked, min(lags), max(lags)),
        )
    if gains := [one.gain for one in alignments if one.gain != 1]:
        logger.warning(
            "%s: in %d %s the speech has another gain in the noisy file, %.2f to %.2f. The clean one follows it.",
            *(root, len(gains), checked, min(gains), max(gains)),
        )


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
