"""CSVs of mixtures: LibriMix's recipes, with a gain for each source, and its and SpeechBrain's finished sets."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from kerasep.data.mixing.settings import is_noisy, is_reverberant
from kerasep.data.readers.audio_files import FileSet, Item, Part, names_talkers, no_such_task, speakers_in_name
from kerasep.data.readers.finding import Finder
from kerasep.data.readers.tables import Row, read_numbers, read_table
from kerasep.errors import DataError

_SOURCE_COLUMN = re.compile(r"(source(?:_(\d+))?)_path")
_SOURCE_FOLDER = re.compile(r"s\d+(_\w+)?")
_SPEECHBRAIN = {"id": "mixture_id", "mix_wav": "mixture_path", "noise_wav": "noise_path"}


def is_header(names: Sequence[str]) -> bool:
    return len(names) > 1 and any(_SOURCE_COLUMN.fullmatch(_librimix_name(name)) for name in names)


def _librimix_name(column: str) -> str:
    return _SPEECHBRAIN.get(column) or re.sub(r"^s_(\d+)_wav$", r"source_\1_path", column)


def read_recipe(
    path: Path, *, task: str, data_root: Sequence[Path], sample_rate: int | None, mode: str, denoising: bool
) -> FileSet:
    rows = read_table(path, is_header) or []
    if rows and "s_1_wav" in rows[0].cells:
        rows = [row._replace(cells={_librimix_name(name): cell for name, cell in row.cells.items()}) for row in rows]
    if not rows:
        raise DataError(f"{path}: lists no mixtures under its header.")
    columns = rows[0].cells
    sources = _source_columns(path, list(columns))
    finished = "mixture_path" in columns
    if is_reverberant(task):
        raise no_such_task(path, task, "rooms")
    if is_noisy(task) and not denoising and "noise_path" not in columns:
        raise no_such_task(path, task, "column noise_path")
    # A finished set's CSV lists one condition, whatever the task, but SpeechBrain lists noise beside mix_clean too.
    as_listed = finished and "mix_clean" not in re.split(r"[/\\]", columns["mixture_path"])
    used = sources + ["noise"] * ("noise_path" in columns and (as_listed or denoising or is_noisy(task)))
    scaled = [f"{name}_gain" for name in used if f"{name}_gain" in columns]
    if scaled and (lacking := [name for name in used if f"{name}_gain" not in columns]):
        raise DataError(f"{path}: has the column {scaled[0]} but no {lacking[0]}_gain. Add it.")
    gains, finder = read_numbers(path, rows, scaled), Finder(path, data_root)

    def part(row: Row, name: str) -> Part:
        if not (written := row.cells[f"{name}_path"]):
            raise DataError(f"{path}, line {row.line}: {name}_path is empty. Fill it in, or remove the row.")
        return Part(finder.require(written, row.line), gains.get(row.cells.get(f"{name}_gain", ""), 1.0))

    items: dict[str, Item] = {}
    for row in rows:
        parts = [part(row, name) for name in sources]
        name = row.cells.get("mixture_id") or "_".join(Path(one.path).stem for one in parts)
        unique = name if name not in items else f"{name}-{len(items) + 1}"
        items[unique] = Item(
            unique,
            parts,
            mixture=part(row, "mixture") if as_listed or (finished and "noise" not in used) else None,
            noise=part(row, "noise") if "noise" in used else None,
            speakers=_speakers(name, parts),
        )
    if len(sources) > 1 and all(len(set(item.speakers or "")) <= 1 for item in items.values()):
        for item in items.values():  # All files lie in one folder, whose name is no speaker's.
            item.speakers = None
    kind = "list of finished mixtures" if finished else "LibriMix recipe"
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
