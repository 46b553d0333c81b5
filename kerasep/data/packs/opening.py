"""Unpacks a pack into the cache, where its folders are read like any others."""

import dataclasses
import json
import os
import tempfile
import zipfile
from pathlib import Path

from kerasep.data.mixing.settings import SIMULATED, Folders, Mixing, Range, is_noisy, is_reverberant, listed
from kerasep.data.packs import parts
from kerasep.data.readers.splits import split_of
from kerasep.errors import DataError
from kerasep.host import files

CONTENTS = ".contents.json"


@dataclasses.dataclass
class Pack:
    """The folders of a pack. All but `root` are stored in it, by their names under `root`."""

    root: Path
    data: str
    valid: str | None
    noise: list[str]
    rooms: list[str]

    def folder(self, split: str | None) -> Path:
        return self.root / (self.valid if self.valid and split_of(split or "") == "valid" else self.data)

    def found(self, folders: Folders) -> list[str]:
        """A relative name stands for the pack's folder, if it has one of that name."""
        return [str(self.root / name) if (self.root / name).is_dir() else name for name in listed(folders)]

    def completed(self, mixing: Mixing, task: str, channels: int) -> Mixing:
        """With the pack's own noise and rooms: those that `mixing` names, or else all, if the task needs some."""
        noise = mixing.noise or (self.noise if is_noisy(task) else [])
        rooms = listed(mixing.rooms or (self.rooms if is_reverberant(task) else []))
        if channels == 1 and (self.root / (simulated := simulated_folder(mixing.room_rt60))).is_dir():
            rooms = [simulated if name == SIMULATED else name for name in rooms]
        return dataclasses.replace(mixing, noise=self.found(noise), rooms=self.found(rooms))


def simulated_folder(rt60: Range) -> str:
    return f"{SIMULATED}-{rt60[0]:g}-{rt60[1]:g}"


def open_pack(path: Path) -> Pack:
    root = (files.cache_dir() / "packs" / parts.first_part(path).digest).absolute()
    try:
        if not (root / CONTENTS).is_file():
            _unpack(path, root)
        pack = Pack(root, **json.loads((root / CONTENTS).read_bytes()))
        names = [pack.data, pack.valid or "", *pack.noise, *pack.rooms]
        if not all(Path(os.path.normpath(root / name)).is_relative_to(root) for name in names):
            raise ValueError
    except (zipfile.BadZipFile, ValueError, TypeError, KeyError, EOFError, RuntimeError):
        raise DataError(f"{path}: is damaged. Copy it again, with all its parts.") from None
    except OSError as error:
        raise DataError(
            f"{path}: cannot be unpacked: {error.strerror}. Set KERASEP_CACHE to a writable folder with room."
        ) from None
    return pack


def _unpack(path: Path, root: Path) -> None:
    import filelock

    root.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(f"{root}.lock"), tempfile.TemporaryFile(dir=root.parent) as joined:
        if (root / CONTENTS).is_file():  # Another process of the same run was first.
            return
        parts.join(path, joined)
        files.remove(root)
        with zipfile.ZipFile(joined) as archive, files.atomic(root) as partial:
            archive.getinfo(CONTENTS)
            # Ours are stored as they are, so nothing can unpack to more than the pack's own size.
            if sum(member.file_size for member in archive.infolist()) > joined.seek(0, os.SEEK_END):
                raise ValueError
            archive.extractall(partial)
