"""FUSS: lists of mixtures with one to four sources each."""

from pathlib import Path

from kerasep.data.mixing.settings import is_noisy, is_reverberant
from kerasep.data.readers.audio_files import FileSet, Item, Part, no_such_task
from kerasep.data.readers.corpus import report_skipped
from kerasep.data.readers.index import Recording, scan, subfolders
from kerasep.data.readers.splits import choose_split
from kerasep.errors import DataError
from kerasep.host import files

_SUFFIX = "_example_list.txt"


def find_list(path: Path, *, split: str | None, task: str) -> Path | None:
    """The list that `path` stands for: itself, its folder, a split's folder, or the folder of both versions."""
    if path.name.endswith(_SUFFIX):
        return path
    if (beside := path.parent / f"{path.name}{_SUFFIX}").is_file():
        return beside
    inside = subfolders(path)
    reverberant = is_reverberant(task) or "ssdata" not in inside
    if is_reverberant(task) and "ssdata" in inside and "ssdata_reverb" not in inside:
        raise no_such_task(path, task, "folder ssdata_reverb")
    folder = inside.get("ssdata_reverb" if reverberant else "ssdata", path)
    lists = {file.name.removesuffix(_SUFFIX): file for file in sorted(folder.glob(f"[!.]*{_SUFFIX}"))}
    return choose_split(folder, lists, split)[0] if lists else None


def read_list(path: Path, *, task: str, sample_rate: int | None, num_sources: int | None) -> FileSet:
    """Pads each example with silent sources, and leaves out those with more than `num_sources`."""
    if is_noisy(task) or (is_reverberant(task) and "reverb" not in path.parent.name):
        raise no_such_task(path, task, "noise" if is_noisy(task) else "rooms")
    lines = [line.replace("\\", "/").split("\t") for line in files.read_text(path).split("\n")]
    rows = [row for line in lines if (row := [str(path.parent / cell.strip()) for cell in line if cell.strip()])]
    headers: dict[str, Recording] = {}
    skipped: dict[str, str] = {}
    items = []
    for folder in sorted({Path(row[0]).parent for row in rows}):
        recordings, unreadable = scan(folder)
        headers |= {recording.path: recording for recording in recordings}
        skipped |= unreadable
    for mixture, *sources in rows:
        if lacking := [one for one in (mixture, *sources) if one in skipped or not Path(one).is_file()]:
            skipped.setdefault(lacking[0], "is missing.")
        elif not sources:
            skipped[mixture] = "has no sources. Separate the names in the list by tabs."
        elif num_sources and len(sources) > num_sources:
            skipped[mixture] = f"has {len(sources)} sources, and the model {num_sources}."
        else:
            items.append(Item(Path(mixture).stem, [Part(source) for source in sources], mixture=Part(mixture)))
    report_skipped(path, skipped)
    if not items:
        raise DataError(f"{path}: lists no usable example. Keep it in the folder that holds the audio's folders.")
    result = FileSet(path, "FUSS", items, sample_rate=sample_rate, mode="max", num_sources=num_sources, headers=headers)
    result.skipped, result.interchangeable = skipped, True
    return result
