"""Finished sets with a list for each signal where others have a folder: Asteroid's JSON and ESPnet's `spk1.scp`."""

import collections
import re
from collections.abc import Sequence
from pathlib import Path

from kerasep.data.readers.finding import Finder
from kerasep.data.readers.manifest_formats import scp_paths
from kerasep.data.readers.text_files import json_records
from kerasep.errors import DataError
from kerasep.host.walking import listing

_ASTEROID = re.compile(r"(s\d+|mix(ture)?(_clean|_both|_single|_noisy)?|noise)(_anechoic|_reverb)?\.json")
_ESPNET = {"wav.scp": "mix", "noise1.scp": "noise"}


def lists_in(folder: Path) -> dict[str, Path]:
    """Under the names of the folders that they stand for."""
    names = [entry.name for entry in listing(folder)]
    if "spk1.scp" not in names:
        return {name.removesuffix(".json"): folder / name for name in names if _ASTEROID.fullmatch(name)}
    if "segments" in names:
        raise DataError(
            f"{folder}: has mixtures with a segments file. Give the folder under dump/, where they are cut."
        )
    sources = {name: f"s{match[1]}" for name in names if (match := re.fullmatch(r"spk(\d+)\.scp", name))}
    return {signal: folder / name for name, signal in (sources | _ESPNET).items() if name in names}


def read_list(path: Path, first: Path, data_root: Sequence[Path]) -> dict[str, str]:
    """The files by their examples' names. Asteroid pairs them by place, so the `first` source's list names them."""
    finder = Finder(path, data_root)
    if path.suffix == ".scp":
        return {key: finder.require(written, line) for line, key, written in scp_paths(path)}
    own, stems = _asteroid(path), [Path(one.replace("\\", "/")).stem for one in _asteroid(first)]
    if len(own) != len(stems):
        raise DataError(f"{path}: lists {len(own)} files, and {first.name} {len(stems)}. Make the lists again.")
    counts = collections.Counter(stems)
    names = (stem if counts[stem] == 1 else f"{stem}-{place}" for place, stem in enumerate(stems, 1))
    return {name: finder.require(one, place) for place, (name, one) in enumerate(zip(names, own, strict=True), 1)}


def _asteroid(path: Path) -> list[str]:
    pairs = [record for _, record in json_records(path)]
    if not all(isinstance(pair, list) and pair and isinstance(pair[0], str) for pair in pairs):
        raise DataError(f'{path}: is not a list like Asteroid\'s: [["a.wav", 32000], ...].')
    return [pair[0] for pair in pairs]
