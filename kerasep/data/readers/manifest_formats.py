"""Each toolkit's list of single-source recordings, as the same rows. Nothing else knows these formats."""

import functools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from kerasep.data.readers import tables
from kerasep.data.readers.text_files import first_line, json_records, lines_of, not_read
from kerasep.errors import DataError

SPEAKER_COLUMNS = ("speaker", "speaker_id", "speaker_name", "spk", "spk_id", "spkid", "client_id", "talker")
CLASS_COLUMNS = ("label", "class", "category")
_COLUMNS = {
    "path": (
        "path",
        "audio_filepath",
        "file_name",
        "filename",
        "filepath",
        "file_path",
        "audio_path",
        "wav_path",
        "file",
        "wav",
        "audio",
    ),
    "speaker": SPEAKER_COLUMNS + CLASS_COLUMNS,
    "start": ("start", "offset", "start_time", "begin", "start_s", "start_sec", "start_seconds"),
    "end": ("end", "stop", "end_time", "end_s", "end_sec", "end_seconds"),
    "duration": ("duration", "duration_s", "duration_sec", "duration_seconds"),
    "split": ("split",),
}
_TIMES = ("start", "end", "duration")
_TIME_IN_OTHER_UNITS = re.compile(r"(start|begin|offset|end|stop)_(time_)?(ms|msec|milli\w*|samples?|frames?)")
_KEEP_TIME = ("Resample", "Volume")


class Entry(NamedTuple):
    """One recording, or with `start` and `end` in seconds a stretch of it. With a `fault`, a row to pass over."""

    line: int
    path: str
    speaker: str | None = None
    start: float = 0.0
    end: float | None = None
    channel: int | None = None
    split: str | None = None
    fault: str | None = None


def entries_of(path: Path) -> Iterator[Entry]:
    if path.suffix == ".scp":
        return _kaldi(path)
    return _json(path) if is_json(path) else _table(path)


def is_json(path: Path) -> bool:
    return re.match(r"\{|\[\s*($|[\[{\]])", first_line(path)) is not None


def is_header(names: Iterable[str]) -> bool:
    return not set(names).isdisjoint(_COLUMNS["path"])


def scp_lines(path: Path) -> Iterator[tuple[int, str, str]]:
    """Kaldi's tables: a line's number, its first word, and the rest."""
    for number, line in enumerate(lines_of(path), 1):
        if words := line.split(None, 1):
            if len(words) < 2:
                raise DataError(f"{path}, line {number}: has nothing after {words[0][:60]!r}. Mend or remove the line.")
            yield number, words[0], words[1].strip()


def scp_paths(path: Path) -> Iterator[tuple[int, str, str]]:
    for number, key, written in scp_lines(path):
        if written.endswith("|"):
            raise _command(path, number)
        if ".ark:" in written:
            raise not_read(Path(f"{path}, line {number}"), "a place in a Kaldi archive")
        yield number, key, written


def _command(path: Path, line: int) -> DataError:
    return DataError(
        f"{path}, line {line}: gives a command in the place of a file. kerasep never runs one, since a manifest could "
        "then do anything in your name. List the audio files themselves: FLAC, SPHERE and MP3 need no converting."
    )


def _kaldi(path: Path) -> Iterator[Entry]:
    names, labels, segments = dict[str, str](), path.with_name("utt2spk"), path.with_name("segments")
    speakers = {key: names.setdefault(name, name) for _, key, name in scp_lines(labels)} if labels.is_file() else {}
    if len(names) == len(speakers) and all(key == name for key, name in speakers.items()):
        speakers = {}  # Kaldi's way to say that the speakers are not known
    if not segments.is_file():
        yield from (Entry(number, written, speakers.get(key)) for number, key, written in scp_paths(path))
        return
    recordings = {key: (number, written) for number, key, written in scp_paths(path)}
    for number, key, rest in scp_lines(segments):
        try:
            recording, start, end, *channel = rest.split()
            span = float(start), None if float(end) == -1 else float(end)
            yield Entry(*recordings[recording], speakers.get(key), *span, int(channel[0]) if channel else None)
        except (ValueError, KeyError):
            raise DataError(
                f"{segments}, line {number}: is not an utterance, a recording of {path.name}, a start and an end."
            ) from None


def _table(path: Path) -> Iterator[Entry]:
    for rows in tables.read_in_pieces(path, is_header):
        if not rows:
            continue
        columns = _columns(path, tuple(rows[0].cells))
        times = [column for field, column in columns if field in _TIMES]
        numbers = tables.read_numbers(path, rows, times, required=False)
        for row in rows:
            cells = row.cells
            yield _entry(row.line, {f: numbers.get(cells[c]) if f in _TIMES else cells[c] for f, c in columns})


def _json(path: Path) -> Iterator[Entry]:
    for line, record in json_records(path):
        try:
            if "supervisions" in record or "tracks" in record or record.get("type") == "PaddingCut":
                yield from _lhotse(path, line, record)
            elif "recording_id" in record or "sources" in record:
                raise DataError(f"{path}: holds Lhotse's recordings or supervisions. Give cuts: `lhotse cut simple`.")
            else:
                yield _entry(line, {field: record[key] for field, key in _columns(path, tuple(record))})
        except (LookupError, TypeError, ValueError, AttributeError, StopIteration):
            raise DataError(
                f'{path}, line {line}: is no cut of Lhotse\'s, and not like {{"path": "a.wav", "speaker": "ann", '
                '"start": 1.5, "end": 4}.'
            ) from None


def _lhotse(path: Path, line: int, cut: Mapping[str, Any]) -> Iterator[Entry]:
    recording = cut.get("recording")
    if not recording:
        yield Entry(line, "", fault="is a mixed or padded cut, or has no recording.")
        return
    if any(transform["name"] not in _KEEP_TIME for transform in recording.get("transforms") or ()):
        yield Entry(line, "", fault="is an augmented copy. Mixing augments the original.")
        return
    spans = cut.get("supervisions") or [{"start": 0, "duration": cut["duration"], "channel": cut["channel"]}]
    for span in spans:
        # A cut of one channel may carry the supervisions of all.
        wanted = [one for one in _channels(span) if one in _channels(cut)] or _channels(cut)
        source = next(one for one in recording["sources"] if wanted[0] in one["channels"])
        if source["type"] != "file":
            raise (
                _command(path, line)
                if source["type"] == "command"
                else not_read(Path(f"{path}, line {line}"), f"audio of the type {source['type']!r}")
            )
        channel = source["channels"].index(wanted[0]) if len(wanted) == 1 < len(source["channels"]) else None
        start, end = (cut["start"] + min(max(0, time), cut["duration"]) for time in _bounds(span))
        fault = "overlaps another speaker." if any(_interrupts(other, span) for other in spans) else None
        yield Entry(line, source["source"], _text(span.get("speaker")), start, end, channel, fault=fault)


def _channels(part: Mapping[str, Any]) -> list[int]:
    return channel if isinstance(channel := part.get("channel", 0), list) else [channel]


def _bounds(span: Mapping[str, Any]) -> tuple[float, float]:
    return span["start"], span["start"] + span["duration"]


def _interrupts(other: Mapping[str, Any], span: Mapping[str, Any]) -> bool:
    if other.get("speaker") == span.get("speaker") or set(_channels(other)).isdisjoint(_channels(span)):
        return False
    starts, ends = zip(_bounds(other), _bounds(span), strict=True)
    return min(ends) - max(starts) > 0.05


@functools.lru_cache(maxsize=64)
def _columns(path: Path, keys: tuple[str, ...]) -> list[tuple[str, str]]:
    """Each field that is there, with its key."""
    named = {tables.column_name(key): key for key in keys}
    found = {field: next((named[name] for name in names if name in named), None) for field, names in _COLUMNS.items()}
    if not found["start"] and (other := next(filter(_TIME_IN_OTHER_UNITS.fullmatch, named), None)):
        raise DataError(f"{path}: has the column {other}. Give start and end in seconds.")
    return [(field, key) for field, key in found.items() if key]


def _entry(line: int, fields: Mapping[str, Any]) -> Entry:
    path = fields["path"]["path"] if isinstance(fields["path"], dict) else fields["path"]
    start, end, duration = (_seconds(fields.get(name)) for name in _TIMES)
    fault = None if path.strip() else "has no path."
    if start is None and "start" in fields and end is not None:
        fault = "has an end and no start."
    if end is None and duration and duration > 0:
        end = (start or 0) + duration
    return Entry(line, path, _text(fields.get("speaker")), start or 0.0, end, None, _text(fields.get("split")), fault)


def _seconds(value: Any) -> float | None:
    return None if value is None or value == "" or math.isnan(number := float(value)) else number


def _text(value: object) -> str | None:
    return None if value is None else str(value).strip() or None
