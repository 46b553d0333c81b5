"""LibriMix's two kinds of CSV: recipes, with a gain for each source, and the metadata of a finished set."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from kerasep.data.mixing.settings import is_noisy, is_reverberant
from kerasep.data.readers.audio_files import FileSet, Item, Part, names_talkers, no_such_task, speakers_in_name
from kerasep.data.readers.tables import Row, read_numbers, read_table
from kerasep.errors import DataError

_SOURCE_COLUMN = re.compile(r"(source(?:_(\d+))?)_path")
_SOURCE_FOLDER = re.compile(r"s\d+(_\w+)?")
_DOWNLOADS = ("", "LibriSpeech", "wham_noise")


def read_recipe(
    path: Path, *, task: str, data_root: Sequence[Path], sample_rate: int | None, mode: str, denoising: bool
) -> FileSet:
    rows = read_table(path, lambda header: any(map(_SOURCE_COLUMN.fullmatch, header)) and len(header) > 1)
    if rows is None:
        raise DataError(f"{path}: is no LibriMix CSV, whose header has source_1_path, source_1_gain and so on.")
    if not rows:
        raise DataError(f"{path}: lists no mixtures under its header.")
    columns = rows[0].cells
    sources = _source_columns(path, list(columns))
    finished = "mixture_path" in columns
    if is_reverberant(task):
        raise no_such_task(path, task, "rooms")
    if is_noisy(task) and not denoising and "noise_path" not in columns:
        raise no_such_task(path, task, "column noise_path")
    # A finished set's CSV lists one condition, so its noise is used whatever the task.
    used = sources + ["noise"] * ("noise_path" in columns and (finished or denoising or is_noisy(task)))
    scaled = [f"{name}_gain" for name in used if f"{name}_gain" in columns]
    if scaled and (lacking := [name for name in used if f"{name}_gain" not in columns]):
        raise DataError(f"{path}: has the column {scaled[0]} but no {lacking[0]}_gain. Add it.")
    gains, finder = read_numbers(path, rows, scaled), _Finder(path, data_root)

    def part(row: Row, name: str) -> Part:
        return Part(finder.find(row, f"{name}_path"), gains.get(row.cells.get(f"{name}_gain", ""), 1.0))

    items: dict[str, Item] = {}
    for row in rows:
        parts = [part(row, name) for name in sources]
        name = row.cells.get("mixture_id") or "_".join(Path(one.path).stem for one in parts)
        unique = name if name not in items else f"{name}-{len(items) + 1}"
        items[unique] = Item(
            unique,
            parts,
            mixture=part(row, "mixture") if finished else None,
            noise=part(row, "noise") if "noise" in used else None,
            speakers=_speakers(name, parts),
        )
    if len(sources) > 1 and all(len(set(item.speakers or "")) <= 1 for item in items.values()):
        for item in items.values():  # All files lie in one folder, whose name is no speaker's.
            item.speakers = None
    kind = "LibriMix metadata" if finished else "LibriMix recipe"
    result = FileSet(path, kind, list(items.values()), sample_rate=sample_rate, mode=mode)
    result.interchangeable = "noise_path" in columns or all(map(names_talkers, result.items))
    return result


def _source_columns(path: Path, columns: Sequence[str]) -> list[str]:
    found = {int(match[2] or 1): match[1] for column in columns if (match := _SOURCE_COLUMN.fullmatch(column))}
    stated = [int(match[1]) for column in columns if (match := re.fullmatch(r"source_(\d{1,3})_gain", column))]
    for number in range(min(1, *found), max(len(found) + min(1, *found), max(stated, default=0) + 1)):
        if number not in found:
            raise DataError(f"{path}: has no column source_{number}_path. Number the sources without gaps.")
    return [found[number] for number in sorted(found)]


def _speakers(name: str, parts: Sequence[Part]) -> tuple[str, ...] | None:
    """From LibriSpeech's file names, or else the files' folders, or else the mixture's name."""
    speakers = []
    for part in parts:
        folder, file = part.path.split(os.sep)[-2:]  # noqa: PTH206, a Path for each of 100,000 rows is slow
        if _SOURCE_FOLDER.fullmatch(folder):
            return speakers_in_name(name, len(parts)) or speakers_in_name(file.rpartition(".")[0], len(parts))
        reader = re.fullmatch(r"(\d+)-(\d+)-\d+\.\w+", file)
        speakers.append(reader[1] if reader and reader[2] == folder else folder)
    return tuple(speakers)


def _spellings(path: str) -> list[str]:
    """Systems differ in how they compose accents, and a locale may be ASCII where the names on disk are UTF-8."""
    composed = [path, *(unicodedata.normalize(form, path) for form in ("NFC", "NFD"))]
    return list(dict.fromkeys(composed + [os.fsdecode(one.encode(errors="surrogateescape")) for one in composed]))


class _Finder:
    """Finds the files that a CSV names, also when they have moved together with it."""

    def __init__(self, table: Path, data_root: Sequence[Path]) -> None:
        self._table = table
        self._roots = [str(root / name) for root in (*data_root, *table.parents) for name in _DOWNLOADS]
        self._folders: dict[str, str] = {}

    def find(self, row: Row, column: str) -> str:
        written = row.cells[column]
        if not written:
            raise DataError(f"{self._table}, line {row.line}: {column} is empty. Fill it in, or remove the row.")
        folder, _, name = written.replace("\\", "/").rpartition("/")
        if folder in self._folders and os.path.isfile(found := f"{self._folders[folder]}{os.sep}{name}"):  # noqa: PTH113
            return found
        for candidate in self._candidates(written.replace("\\", "/")):
            for form in _spellings(candidate):
                if os.path.isfile(form):  # noqa: PTH113
                    found = os.path.normpath(form)
                    self._folders[folder] = str(Path(found).parent)
                    return found
        raise DataError(
            f"{self._table}, line {row.line}: cannot find {written}. Name the folder that holds it with --data_root."
        )

    def _candidates(self, written: str) -> Iterator[str]:
        if not written.startswith(("/", "~")) and written[1:3] != ":/":
            yield from (f"{root}/{written}" for root in self._roots)
            if not written.startswith("../"):
                return
        yield os.path.expanduser(written) if written[1:3] != ":/" or os.name == "nt" else ""  # noqa: PTH111
        # The set has moved: try ever shorter ends of the path, down to the file and its folder.
        steps = written.split("/")
        for first in range(1, len(steps) - 1):
            yield from (f"{root}/{'/'.join(steps[first:])}" for root in self._roots)
