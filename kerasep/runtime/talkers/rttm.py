"""Who spoke when, in the RTTM files that diarisers write."""

import collections
import math
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from kerasep.errors import SettingError
from kerasep.host import files

# Some tools leave spaces in the recording's name and the speaker's, so fields cannot be counted.
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_TURN = re.compile(
    rf"SPEAKER (?P<recording>.+?) \S+ (?P<start>{_NUMBER}) (?P<length>{_NUMBER}) <NA> <NA> (?P<speaker>.+?)"
    rf"(?: (?:<NA>|{_NUMBER})){{0,2}}",
    re.IGNORECASE,
)
_EXAMPLE = "SPEAKER talk 1 0.50 2.75 <NA> <NA> anna <NA> <NA>"


class Turn(NamedTuple):
    """A stretch in which one person speaks, in seconds."""

    speaker: str
    start: float
    end: float


def read_rttm(path: files.PathLike) -> dict[str, list[Turn]]:
    """The turns of each recording that the file names. Lines of other types than SPEAKER are passed over."""
    recordings = collections.defaultdict(list)
    for number, line in enumerate(unicodedata.normalize("NFC", files.read_text(path)).split("\n"), 1):
        fields = line.lstrip("\ufeff").split()  # Files that were joined have a mark at the start of each.
        if not fields or fields[0].upper() != "SPEAKER":
            continue
        if not (found := _TURN.fullmatch(" ".join(fields))):
            raise SettingError(f"{path}, line {number}: is not a turn like '{_EXAMPLE}'.")
        start, length = float(found["start"]), float(found["length"])
        if not (length >= 0 and math.isfinite(start + length)):
            raise SettingError(f"{path}, line {number}: a turn cannot start at {start:g} s and last {length:g} s.")
        recordings[found["recording"]].append(Turn(found["speaker"], start, start + length))
    if not recordings:
        raise SettingError(f"{path}: holds no turns. RTTM has a line for each, like '{_EXAMPLE}'.")
    return dict(recordings)


def write_rttm(path: Path, recording: str, turns: Iterable[Turn]) -> None:
    lines = (
        f"SPEAKER {field(recording)} 1 {start:.3f} {end - start:.3f} <NA> <NA> {field(speaker)} <NA> <NA>\n"
        for speaker, start, end in sorted(turns, key=lambda turn: turn.start)
    )
    path.write_text("".join(lines), "utf-8", "replace")


def field(name: str) -> str:
    """A name as one field of a line."""
    return "_".join(unicodedata.normalize("NFC", name).split())
