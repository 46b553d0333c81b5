"""Finds the speakers of a finished set whose file names do not hold them, in the metadata that it was made from."""

import contextlib
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from kerasep.data.readers.audio_files import speakers_in_name
from kerasep.data.readers.tables import read_table
from kerasep.host.walking import listing

Listed = dict[str, tuple[str, ...]]


def of_sparse_librimix(leaf: Path, sources: Sequence[str]) -> Listed:
    near = [above / "metadata" / leaf.parent.name for above in leaf.parents[1:4]]
    for folder in (leaf, leaf.parent, *near):
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            listed = json.loads((folder / "metadata.json").read_bytes())
            return {one["mixture_name"]: tuple(str(one[name][0]["spk_id"]) for name in sources) for one in listed}
    return {}


def of_librimix(leaf: Path, count: int, data_root: Sequence[Path]) -> Listed:
    """Many utterances are too long for one file's name, so only the recipe says whose a large mixture's are."""
    columns = [f"source_{number}_path" for number in range(1, count + 1)]
    listed = {}
    for recipe in _recipes(leaf, f"Libri{count}Mix", data_root):
        for row in read_table(recipe, lambda header: {"mixture_id", *columns} <= set(header)) or ():
            utterances = (
                row.cells[column].replace("\\", "/").rpartition("/")[2].partition(".")[0] for column in columns
            )
            if speakers := speakers_in_name("_".join(utterances), count):
                listed[row.cells["mixture_id"]] = speakers
    return listed


def _recipes(leaf: Path, set_name: str, data_root: Sequence[Path]) -> Iterator[Path]:
    """Those of this split: `libri5mix_train-clean-360.csv` for `train-360`."""
    for root in (*data_root, *leaf.parents[:5]):
        for folder in (root, root / "metadata", root / "metadata" / set_name):
            for entry in listing(folder):
                words = set(re.split(r"[-_.]", entry.name.lower()))
                if {set_name.lower(), "csv", *leaf.name.lower().split("-")} <= words and entry.is_file():
                    yield Path(entry.path)
