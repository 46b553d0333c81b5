"""A manifest's rows by speaker. A million take 100 MB, and a row's file is looked for only when the row is drawn."""

import array
import collections
import functools
import math
import unicodedata
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kerasep.data.readers import tables
from kerasep.data.readers.finding import Finder
from kerasep.data.readers.index import SHORTEST_SECONDS, Excerpt, Recording, subfolders
from kerasep.data.readers.manifest_formats import CLASS_COLUMNS, SPEAKER_COLUMNS, Entry, entries_of, is_json
from kerasep.data.readers.splits import choose_split, split_of, splits_among
from kerasep.data.readers.text_files import json_records
from kerasep.errors import DataError

_MOST_UNNAMED = 20_000
_LOOKED_FOR = 20
_FIELDS = 7
_FIRST, _LAST, _START, _END, _CHANNEL, _SPEAKER, _SPLIT = range(_FIELDS)


class Rows(Sequence[Recording]):
    """Some rows of a manifest. Each is `_FIELDS` numbers, of which two say where its path lies in `text`."""

    __slots__ = ("_finder", "_numbers", "_text")

    def __init__(self, numbers: np.ndarray, text: bytes, finder: Finder) -> None:
        self._numbers, self._text, self._finder = numbers, text, finder

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Rows(self._numbers[index], self._text, self._finder)
        start, end, channel = self._numbers[index, _START : _CHANNEL + 1].tolist()
        excerpt = Excerpt(start, None if math.isnan(end) else end, None if channel < 0 else int(channel))
        path = self._finder.find(written := self.written(index)) or str(self._finder.table.parent / written)
        return Recording(path, excerpt=None if excerpt == Excerpt() else excerpt)

    def __eq__(self, other: object) -> bool:
        same_text = isinstance(other, Rows) and (self._finder.table, len(self._text)) == (
            other._finder.table,
            len(other._text),
        )
        return same_text and np.array_equal(self._numbers, other._numbers, equal_nan=True)  # type: ignore[attr-defined]

    def written(self, index: int) -> str:
        first, last = self._numbers[index, :_START]
        return self._text[int(first) : int(last)].decode(errors="surrogatepass")

    def seconds(self) -> np.ndarray:
        """As the manifest states them, or 0."""
        return np.nan_to_num(self._numbers[:, _END] - self._numbers[:, _START])


class Manifest(NamedTuple):
    recordings: dict[str, Rows]
    labelled: bool
    skipped: dict[str, str]


def find(root: Path, split: str | None) -> list[Path]:
    """`root` if it is a file, or else the manifest that it holds, or those in the folders of its split."""
    if own := root if root.is_file() else held_by(root):
        return [own]
    splits = {name: held for name, folder in splits_among(subfolders(root)).items() if (held := held_by(folder))}
    return choose_split(root, splits, split) if splits else []


def held_by(folder: Path) -> Path | None:
    """Kaldi's list, or Hugging Face's if it says more than the subfolders do."""
    if (folder / "wav.scp").is_file():
        return folder / "wav.scp"
    for path in (folder / "metadata.csv", folder / "metadata.jsonl"):
        if path.is_file() and "file_name" in (names := _column_names(path)):
            has_classes = len(subfolders(folder)) - len(splits_among(subfolders(folder))) > 1
            if names & {*SPEAKER_COLUMNS, *(() if has_classes else CLASS_COLUMNS)}:
                return path
    return None


def read_manifest(path: Path, split: str | None, data_root: Sequence[Path]) -> Manifest:
    beside = [path.with_name(name) for name in ("utt2spk", "segments") if path.suffix == ".scp"]
    stamps = tuple(
        (status.st_size, status.st_mtime_ns) for one in (path, *beside) if one.exists() and (status := one.stat())
    )
    numbers, text, speakers, labelled, splits, skipped = _parsed(path, stamps)
    if len(splits) > 1 and ("" not in splits or path.stem != "metadata"):
        chosen = choose_split(path, {name: Path(name) for name in splits if name}, split)
        numbers = numbers[
            np.isin(numbers[:, _SPLIT], [place for place, name in enumerate(splits) if Path(name) in chosen])
        ]
    finder = Finder(path, data_root)
    tried = Rows(numbers[:: -(-len(numbers) // _LOOKED_FOR) or 1], text, finder)
    if len(tried) and not any(finder.find(tried.written(index)) for index in range(len(tried))):
        raise DataError(f"{path}: cannot find {tried.written(0)}. Name the folder that holds it with --data_root.")
    groups = np.split(numbers, np.flatnonzero(np.diff(numbers[:, _SPEAKER])) + 1)
    return Manifest(
        {speakers[int(own[0, _SPEAKER])]: Rows(own, text, finder) for own in groups if len(own)}, labelled, skipped
    )


class _Parsed(NamedTuple):
    numbers: np.ndarray
    text: bytes
    speakers: list[str]
    labelled: bool
    splits: list[str]
    skipped: dict[str, str]


@functools.lru_cache(maxsize=2)
def _parsed(path: Path, stamps: object) -> _Parsed:
    """All rows, in the order of their speakers. A run opens its data several times, hence the cache."""
    text, flat = bytearray(), array.array("d")
    speakers: dict[str, int] = {}
    unnamed: dict[str, int] = {}
    # Two spellings of one name would mix a person with themself. The first one stands for all.
    spellings: dict[str, str] = {}
    spelling = functools.cache(lambda name: spellings.setdefault(unicodedata.normalize("NFKC", name).casefold(), name))
    splits: dict[str, int] = {}
    faults: dict[str, array.array[int]] = collections.defaultdict(lambda: array.array("q"))
    for entry in entries_of(path):
        if fault := entry.fault or _fault(path, entry):
            faults[fault].append(entry.line)
            continue
        first = len(text)
        text += entry.path.encode(errors="surrogatepass")
        if entry.speaker is None:
            speaker = -1 - _group(entry.path, unnamed)
            faults["has no speaker."].append(entry.line)
        else:
            speaker = speakers.setdefault(spelling(entry.speaker), len(speakers))
        part = splits.setdefault(_split(path, entry), len(splits))
        end, channel = math.nan if entry.end is None else entry.end, -1 if entry.channel is None else entry.channel
        flat.extend((first, len(text), entry.start, end, channel, speaker, part))
    numbers = np.frombuffer(flat).reshape(-1, _FIELDS)
    if speakers:
        numbers = numbers[numbers[:, _SPEAKER] >= 0]
    else:
        faults.pop("has no speaker.", None)
        numbers[:, _SPEAKER] = -1 - numbers[:, _SPEAKER]
    skipped = {
        f"{path}, line {lines[0]}{f' and {len(lines) - 1:,} more' * (len(lines) > 1)}": why
        for why, lines in faults.items()
    }
    if not len(numbers):
        raise DataError(
            f"{path}: lists no usable recordings.{''.join(f' {where}: {why}' for where, why in skipped.items())}"
        )
    numbers = numbers[np.argsort(numbers[:, _SPEAKER], kind="stable")]
    return _Parsed(numbers, bytes(text), [*(speakers or unnamed)], bool(speakers), [*splits], skipped)


def _fault(path: Path, entry: Entry) -> str | None:
    if not 0 <= entry.start < math.inf or (entry.end is not None and not entry.start <= entry.end < math.inf):
        raise DataError(f"{path}: the row for {entry.path} runs from {entry.start:g} to {entry.end} s. Mend the times.")
    short = entry.end is not None and entry.end - entry.start < SHORTEST_SECONDS
    return f"is shorter than {SHORTEST_SECONDS} s." if short else None


def _group(path: str, groups: dict[str, int]) -> int:
    """Without speakers each file counts as one. Very many files share a few groups, which take less memory."""
    name = "/".join(path.replace("\\", "/").split("/")[-2:])
    if name in groups or len(groups) < _MOST_UNNAMED:
        return groups.setdefault(name, len(groups))
    return zlib.crc32(name.encode(errors="surrogatepass")) % _MOST_UNNAMED


def _split(path: Path, entry: Entry) -> str:
    """A Hugging Face folder may have one list for the files of all its splits' folders."""
    if entry.split or not path.name.startswith("metadata."):
        return (entry.split or "").lower()
    return next((name.lower() for name in entry.path.split("/")[:-1] if split_of(name)), "")


def _column_names(path: Path) -> set[str]:
    if is_json(path):
        _, record = next(json_records(path), (0, {}))
        return set(map(tables.column_name, record)) if isinstance(record, dict) else set()
    rows = next(tables.read_in_pieces(path, lambda names: "file_name" in names), [])
    return set(rows[0].cells) if rows else set()
