"""Chooses what goes into a pack, and how well it is coded, for the size that it may have."""

import collections
import contextlib
import dataclasses
import itertools
import json
import os
import tempfile
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import quote

from tqdm import tqdm

from kerasep.data import processes
from kerasep.data.augmentation.rooms import simulated
from kerasep.data.mixing.settings import SIMULATED, Mixing, listed
from kerasep.data.packs import encoding, parts
from kerasep.data.packs.opening import CONTENTS, simulated_folder
from kerasep.data.readers.corpus import absolute, is_listed, read_corpus
from kerasep.data.readers.index import Recording, scan
from kerasep.errors import DataError, SettingError

_BITS_A_SAMPLE = (1.0, 2.0, 4.0)  # the least, the usual and the most
_LOWEST_OPUS_RATE = 8000
_MEMBER_BYTES = 76  # of a ZIP's two headers, besides twice the name
_CLOSING_BYTES = 98
_OGG_BYTES, _OGG_BITS_A_SECOND = 300, 700
_WORTH_WORKERS_SECONDS = 300


class Member(NamedTuple):
    name: str
    recording: Recording
    is_room: bool = False


@dataclasses.dataclass
class Packed:
    """What `write_pack` did. `left_out` are the recordings for which there was no room."""

    bitrate: int | None = None
    paths: list[Path] = dataclasses.field(default_factory=list)
    recordings: int = 0
    seconds: float = 0.0
    left_out: int = 0
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)


def write_pack(
    path: Path,
    data: str,
    valid: str | None,
    mixing: Mixing,
    *,
    sample_rate: int,
    total_bytes: int | None = None,
    part_bytes: int | None = None,
    lossless: bool = False,
    data_root: Sequence[Path] = (),
) -> Packed:
    """Packs a corpus, its validation data, and the folders that `mixing` names, under the names that they have here."""
    parts.check_free(path)
    rooms = [name for name in listed(mixing.rooms) if name != SIMULATED]
    others = [*listed(mixing.noise), *(name for folders in mixing.roles.values() for name in listed(folders))]
    names = _names([data, *filter(None, [valid]), *others, *rooms])
    result, members = Packed(), dict[tuple[str, str], Member]()
    for given, name in names.items():
        members |= {
            (one.name, one.recording.name): one
            for one in _members(given, name, given in rooms, data_root, result.skipped)
        }
    contents = {
        "data": names[data],
        "valid": valid and names[valid],
        "noise": [names[name] for name in listed(mixing.noise)],
        "rooms": [names.get(name, name) for name in listed(mixing.rooms)],
    }
    if total_bytes and part_bytes:
        total_bytes -= parts.LINE_BYTES * (total_bytes // part_bytes)
    path.absolute().parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=path.absolute().parent) as file:
        with zipfile.ZipFile(file, "w") as archive:
            writer = _Writer(archive, total_bytes, sample_rate, result)
            writer.add(CONTENTS, json.dumps(contents).encode())
            if SIMULATED in listed(mixing.rooms):
                for number, room in enumerate(simulated(mixing.room_rt60, sample_rate, 1)):
                    suffix, content = encoding.response(room[..., 0].T, sample_rate)
                    writer.add(f"{simulated_folder(mixing.room_rt60)}/{number:03}{suffix}", content)
            writer.encode([one for one in members.values() if one.is_room], None)
            recordings = _by_priority([one for one in members.values() if not one.is_room], contents["valid"])
            if not lossless and sample_rate >= _LOWEST_OPUS_RATE:
                result.bitrate = writer.fitting_bitrate(recordings)
            writer.encode(recordings, result.bitrate)
            for name in names.values():
                if not any(held.startswith(f"{name}/") for held in archive.NameToInfo):
                    remedy = "Give a larger --pack_megabytes" if result.left_out else "See `kerasep data`"
                    raise DataError(f"{path}: would hold nothing of {name}. {remedy}.")
        result.paths = parts.write(file, path, part_bytes)
    return result


class _Writer:
    def __init__(self, archive: zipfile.ZipFile, total_bytes: int | None, sample_rate: int, result: Packed) -> None:
        self._archive, self._sample_rate, self._result = archive, sample_rate, result
        self._room = total_bytes - parts.LINE_BYTES - _CLOSING_BYTES if total_bytes else float("inf")

    def add(self, name: str, content: bytes) -> bool:
        """Says whether there was room."""
        if (size := len(content) + _MEMBER_BYTES + 2 * len(name.encode())) > self._room:
            return False
        self._room -= size
        self._archive.writestr(zipfile.ZipInfo(name), content)
        return True

    def fitting_bitrate(self, members: Sequence[Member]) -> int:
        least, usual, most = (bits * min(max(self._sample_rate, 12000), 24000) for bits in _BITS_A_SAMPLE)
        if self._room == float("inf"):
            return int(usual)
        overhead = sum(_MEMBER_BYTES + _OGG_BYTES + 2 * len(one.name) for one in members)
        fitting = 8 * (self._room - overhead) / (sum(one.recording.seconds for one in members) or 1)
        return int(min(max(0.97 * fitting - _OGG_BITS_A_SECOND, least), most))

    def encode(self, members: Sequence[Member], bitrate: int | None) -> None:
        """Adds members in their order, until one does not fit."""
        calls = ((one.recording, self._sample_rate, bitrate, one.is_room) for one in members)
        much = sum(one.recording.seconds for one in members) > _WORTH_WORKERS_SECONDS
        results = processes.mapped(encoding.encoded, calls) if much else (encoding.encoded(*call) for call in calls)
        shown = tqdm(members, desc="Packing", unit=" files", delay=2, leave=False, disable=None)
        with contextlib.closing(results), shown:
            for done, (member, encoded) in enumerate(zip(shown, results, strict=True)):
                if isinstance(encoded, str):
                    self._result.skipped[member.recording.name] = encoded
                elif self.add(self._free_name(member.name, encoded[0]), encoded[1]):
                    self._result.recordings += 1
                    self._result.seconds += member.recording.seconds
                else:
                    self._result.left_out += len(members) - done
                    return

    def _free_name(self, name: str, suffix: str) -> str:
        stem = PurePosixPath(name).with_suffix("")
        candidates = (f"{stem}{f'-{number}' * (number > 1)}{suffix}" for number in itertools.count(1))
        return next(one for one in candidates if one not in self._archive.NameToInfo)


def _names(folders: Sequence[str]) -> dict[str, str]:
    """From the working folder, as a recipe names them, or else from the folder that holds them all."""
    paths = {given: absolute(given) for given in folders}
    for given, path in paths.items():
        if not path.exists():
            raise DataError(f"{given}: there is no such folder.")
        if parts.is_pack(path):
            raise SettingError(f"{given}: is a pack already.")
    inside = all(Path.cwd() in path.parents for path in paths.values())
    root = Path.cwd() if inside else Path(os.path.commonpath([path.parent for path in paths.values()]))
    return {given: _portable(path.relative_to(root)) for given, path in paths.items()}


def _members(
    given: str, name: str, is_room: bool, data_root: Sequence[Path], skipped: dict[str, str]
) -> Iterator[Member]:
    """A folder is mirrored. A manifest becomes a folder for each split and speaker."""
    root = absolute(given)
    if is_room or not is_listed(root, None):
        recordings, unreadable = scan(root, exact=False) if root.is_dir() else ([Recording(str(root))], {})
        skipped |= unreadable
        for one in recordings:
            relative = Path(one.path).relative_to(root if root.is_dir() else root.parent)
            yield Member(f"{name}/{_portable(relative)}", one, is_room)
        return
    for split, listing in _splits(root, data_root).items():
        for speaker, held in listing.items():
            folder = "/".join(filter(None, [name, split, quote(speaker, safe=" ").replace(".", "%2E")]))
            yield from (Member(f"{folder}/{_portable(Path(Path(one.path).name))}", one) for one in held)


def _splits(root: Path, data_root: Sequence[Path]) -> dict[str, Mapping[str, Sequence[Recording]]]:
    """Without labels there is one speaker, who has no name. Without splits, so it is with the split."""
    found: dict[str, Mapping[str, Sequence[Recording]]] = {}
    for split in ("train", "valid"):
        with contextlib.suppress(DataError) if found else contextlib.nullcontext():
            corpus = read_corpus(root, split, data_root, with_headers=True)
            found[split] = corpus.recordings if corpus.labelled else {"": corpus.all_recordings()}
    return found if found.get("valid", found["train"]) != found["train"] else {"": found["train"]}


def _portable(relative: Path) -> str:
    """ZIP's names are Unicode, and a name on disk may not be."""
    return os.fsencode(relative.as_posix()).decode(errors="backslashreplace").replace("\\", "%")


def _by_priority(members: Sequence[Member], valid: object) -> list[Member]:
    """Validation first, then the first recording of every folder, so that a pack that is full has lost them evenly."""
    folders = collections.defaultdict(list)
    for member in members:
        folders[member.name.rpartition("/")[0]].append(member)
    ranked = [
        (-1 if member.name.startswith(f"{valid}/") else place / len(held), member)
        for held in folders.values()
        for place, member in enumerate(held)
    ]
    return [member for _, member in sorted(ranked, key=lambda pair: pair[0])]
