"""Finds the files that a table or a manifest names, also when they have moved together with it."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from kerasep.errors import DataError

_DOWNLOADS = ("", "LibriSpeech", "wham_noise")
_PLACEHOLDER = re.compile(r"^(\$\w+|\$?\{\w+\})/")  # SpeechBrain's, for the data's folder
_REMEMBERED_FOLDERS = 100_000


class Finder:
    """Looks under each `data_root`, beside the table and in the folders above it, and in the working folder."""

    def __init__(self, table: Path, data_root: Sequence[Path]) -> None:
        self.table = table
        self._roots = [str(root / name) for root in (*data_root, *table.parents, Path.cwd()) for name in _DOWNLOADS]
        self._folders: dict[str, str] = {}

    def find(self, written: str) -> str | None:
        written = _PLACEHOLDER.sub("", written.replace("\\", "/"))
        folder, _, name = written.rpartition("/")
        if folder in self._folders and os.path.isfile(found := f"{self._folders[folder]}{os.sep}{name}"):  # noqa: PTH113
            return found
        for candidate in self._candidates(written):
            for form in _spellings(candidate):
                if os.path.isfile(form):  # noqa: PTH113
                    found = os.path.normpath(form)
                    if len(self._folders) < _REMEMBERED_FOLDERS:
                        self._folders[folder] = str(Path(found).parent)
                    return found
        return None

    def require(self, written: str, line: int) -> str:
        if found := self.find(written):
            return found
        raise DataError(
            f"{self.table}, line {line}: cannot find {written}. Name the folder that holds it with --data_root."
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


def _spellings(path: str) -> list[str]:
    """Systems differ in how they compose accents, and a locale may be ASCII where the names on disk are UTF-8."""
    if path.isascii():
        return [path]
    composed = [path, *(unicodedata.normalize(form, path) for form in ("NFC", "NFD"))]
    return list(dict.fromkeys(composed + [os.fsdecode(one.encode(errors="surrogateescape")) for one in composed]))
