"""Finished sets with a folder for each signal: WSJ0-mix, WHAM!, WHAMR!, LibriMix, SparseLibriMix and their like."""

import functools
import itertools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from kerasep.data.mixing.settings import is_noisy, is_reverberant
from kerasep.data.readers import listed_mixtures, listed_speakers
from kerasep.data.readers.audio_files import FileSet, Item, Part, length_mismatch, no_such_task, speakers_in_name
from kerasep.data.readers.corpus import report_skipped
from kerasep.data.readers.index import Recording, scan, subfolders
from kerasep.data.readers.splits import choose_split, splits_among
from kerasep.errors import DataError

_RATE_FOLDER = re.compile(r"wav(\d+)(k?)")
_SET_FOLDER = re.compile(r"libri\w+mix|(wsj0[-_]?)?(\d+)(speakers|mix)|sparse_(\d+)_[\d.]+")
_UNSPECIFIED = ("mix", "mixture", "mixtures", "mixed", "mixes")
_MIXTURES = {False: ("mix_clean", *_UNSPECIFIED), True: ("mix_both", "mix_noisy")}


def find_leaves(
    root: Path, *, split: str | None, mode: str, sample_rate: int | None, num_sources: int | None
) -> list[Path]:
    """The folders at or under `root` that hold the signals' folders, or none if this is no such set."""
    if not _leads_to_leaf(root):
        return []
    inside = subfolders(root)
    if _signals(root):
        return [root]
    onward = {name: folder for name, folder in _onward(inside).items() if _leads_to_leaf(folder)}
    if splits := splits_among(onward):
        chosen = choose_split(root, splits, split)
    elif rates := {_rate(name): folder for name, folder in onward.items() if _RATE_FOLDER.fullmatch(name)}:
        chosen = [rates[min((rate for rate in rates if rate >= (sample_rate or 0)), default=max(rates))]]
    elif onward.keys() & {"min", "max"}:
        if mode == "max" and mode not in onward:
            raise DataError(f"{root}: has no folder max. Use the mode 'min'.")
        chosen = [onward.get(mode) or onward["max"]]
    else:
        chosen = _sets_for(root, onward, num_sources)
    return [
        leaf
        for folder in chosen
        for leaf in find_leaves(folder, split=split, mode=mode, sample_rate=sample_rate, num_sources=num_sources)
    ]


def read_leaves(
    root: Path,
    leaves: Sequence[Path],
    *,
    task: str,
    sample_rate: int | None,
    num_sources: int | None,
    data_root: Sequence[Path] = (),
    denoising: bool = False,
) -> FileSet:
    headers: dict[str, Recording] = {}
    skipped: dict[str, str] = {}
    items = []
    for leaf in leaves:
        reader = _Leaf(leaf, task, num_sources, data_root, denoising)
        for item in reader.items():
            if len(leaves) > 1:
                item.name = f"{leaf.relative_to(root).as_posix().replace('/', '_')}_{item.name}"
            items.append(item)
        headers |= reader.headers
        skipped |= reader.skipped
    report_skipped(root, skipped)
    if not items:
        raise DataError(f"{root}: has no mixture with all its sources. Give each the same file name in every folder.")
    kind = f"folders of mixtures and sources ({', '.join(str(leaf.relative_to(root.parent)) for leaf in leaves)})"
    result = FileSet(root, kind, items, sample_rate=sample_rate, mode="min", headers=headers)
    result.skipped = skipped
    result.interchangeable = bool(result.labels) or any(map(_is_of_talkers, leaves))
    return result


class _Leaf:
    """One folder of `s1/`, `s2/`, ... and mixtures. Files belong together by their names, whatever their format."""

    def __init__(
        self, folder: Path, task: str, num_sources: int | None, data_root: Sequence[Path], denoising: bool
    ) -> None:
        self.headers: dict[str, Recording] = {}
        self.skipped: dict[str, str] = {}
        inside, self._data_root = _signals(folder), data_root
        self._first = inside.get("s1") or inside["s1_anechoic"]
        dry = "_anechoic" if "s1_anechoic" in inside else ""
        room = "_reverb" if is_reverberant(task) else dry
        names = list(itertools.takewhile(lambda name: name + dry in inside, (f"s{n}" for n in itertools.count(1))))
        self._in_recipes = functools.cache(
            functools.partial(listed_speakers.of_librimix, folder, len(names), data_root)
        )
        # Without a folder of noise, the second of two sources may be the noise.
        noisy = "noise" in inside if denoising else is_noisy(task)
        mixtures = _MIXTURES[noisy]
        if (denoising or (num_sources == 1 and noisy)) and f"mix_single{room}" in inside:
            names, mixtures = names[:1], ("mix_single",)
        elif denoising and len(names) == 1:
            mixtures += _UNSPECIFIED
        mixture = next((inside[name + room] for name in mixtures if name + room in inside), None)
        in_room = is_reverberant(task) and all(name + room in inside for name in names)
        if not mixture and is_reverberant(task) and not in_room:
            raise no_such_task(folder, task, f"folder {mixtures[0]}_reverb")
        if not mixture and noisy and "noise" not in inside:
            raise no_such_task(folder, task, "folder mix_both or noise")
        self._listed = listed_speakers.of_sparse_librimix(folder, names)
        self._mixture = self._files(mixture) if mixture else None
        self._noise = self._files(inside["noise"]) if noisy and "noise" in inside else None
        self._needs_noise = denoising or not mixture
        self._sources = [self._files(inside[name + dry]) for name in names]
        self._reverberant = [self._files(inside[name + room]) for name in names if in_room]

    def items(self) -> list[Item]:
        needed = [*filter(None, [self._mixture]), *self._sources, *self._reverberant]
        timed_count = len(needed)
        needed += [self._noise] if self._noise and self._needs_noise else []
        items, unreadable = [], {Path(path).stem for path in self.skipped}
        for name in sorted({name for _, held in needed for name in held}):
            found = [held[name] for _, held in needed if name in held]
            timed = [self.headers[one.path].seconds for one in found[:timed_count] if one.path in self.headers]
            if lacking := [folder.name for folder, held in needed if name not in held]:
                if name not in unreadable:
                    self.skipped[found[0].path] = f"has no file of its name in {lacking[0]}."
            elif self._mixture and timed and (mismatch := length_mismatch(timed)):
                self.skipped[found[0].path] = mismatch
            else:
                items.append(self._item(name))
        return items

    def _item(self, name: str) -> Item:
        # mix_single has one source, under the name of the whole mixture.
        count = len(self._sources)
        names = dict.fromkeys([name, Path(self._sources[0][1][name].path).stem])
        in_name = (speakers_in_name(one, each) for one in names for each in (count, 2, 3) if each >= count)
        speakers = self._listed.get(name) or next(filter(None, in_name), None) or self._in_recipes().get(name)
        return Item(
            name,
            [held[name] for _, held in self._sources],
            mixture=self._mixture[1][name] if self._mixture else None,
            noise=self._noise[1].get(name) if self._noise else None,
            reverberant=[held[name] for _, held in self._reverberant],
            speakers=speakers[: len(self._sources)] if speakers and len(speakers) >= len(self._sources) else None,
        )

    def _files(self, folder: Path) -> tuple[Path, dict[str, Part]]:
        if folder.is_file():
            listed = listed_mixtures.read_list(folder, self._first, self._data_root)
            return folder, {name: Part(path) for name, path in listed.items()}
        recordings, skipped = scan(folder)
        self.skipped |= skipped
        self.headers |= {recording.path: recording for recording in recordings}
        prefix = len(str(folder)) + 1
        names = (os.path.splitext(one.path[prefix:])[0].replace(os.sep, "_") for one in recordings)  # noqa: PTH122
        return folder, {name: Part(one.path) for name, one in zip(names, recordings, strict=True)}


def _signals(folder: Path) -> dict[str, Path]:
    """The folder or the list of each signal, or nothing if this is no leaf."""
    if _is_leaf(inside := subfolders(folder)):
        return inside
    return lists if _is_leaf(lists := listed_mixtures.lists_in(folder)) else {}


def _is_leaf(inside: Mapping[str, Path]) -> bool:
    """Speakers may be called s1 and s2 too, as in the GRID corpus, so there must be mixtures or noise beside them."""
    sources = "s1" in inside or "s1_anechoic" in inside
    return sources and any(name.startswith("mix") or name == "noise" for name in inside)


def _is_of_talkers(leaf: Path) -> bool:
    """By the names that WSJ0-mix, WHAM! and LibriMix give their folders."""
    above = (folder.name.lower() for folder in (leaf, *leaf.parents[:3]))
    conditions = any(name.startswith(("mix_clean", "mix_both")) for name in _signals(leaf))
    return conditions or any(_RATE_FOLDER.fullmatch(name) or _SET_FOLDER.fullmatch(name) for name in above)


def _onward(inside: Mapping[str, Path]) -> dict[str, Path]:
    named = (
        name for name in inside if name in ("min", "max") or _RATE_FOLDER.fullmatch(name) or _SET_FOLDER.fullmatch(name)
    )
    return dict(inside) if len(inside) == 1 else {name: inside[name] for name in named} | splits_among(inside)


def _leads_to_leaf(folder: Path, depth: int = 6) -> bool:
    inside = subfolders(folder)
    return bool(_signals(folder)) or (
        depth > 0 and any(_leads_to_leaf(one, depth - 1) for one in _onward(inside).values())
    )


def _rate(name: str) -> int:
    return int(name[3:-1]) * 1000 if name.endswith("k") else int(name[3:])


def _sets_for(root: Path, sets: Mapping[str, Path], num_sources: int | None) -> list[Path]:
    """Of sets side by side, like Libri2Mix and Libri3Mix, those with the wanted number of sources."""
    counts = {name: re.search(r"\d+", name.removeprefix("wsj0")) for name in sets}
    fitting = [sets[name] for name, count in counts.items() if count and int(count[0]) == num_sources]
    if len(chosen := fitting or list(sets.values())) > 1:
        raise DataError(f"{root}: holds several sets: {', '.join(one.name for one in chosen)}. Give the folder of one.")
    return chosen
