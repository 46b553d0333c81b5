"""Usage: kerasep separate FILE_OR_FOLDER... [--model=speech2] [--output_dir=separated]
       kerasep separate meeting.wav --rttm=meeting.rttm
       kerasep separate - < talk.mp3
       kerasep separate --stream - < mixture.pcm > sources.pcm

Writes <output_dir>/<file's stem>/<source name>.wav for each recording, at its own rate, length and channels, and prints
those paths. Takes audio and video files of any common kind, and ECG recordings as EDF, WFDB or CSV.
"""

import contextlib
import io
import os
import re
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, cast

from absl import flags

import kerasep
from kerasep.catalogue import model_files
from kerasep.commands import command
from kerasep.errors import SettingError

_FILE_FLAGS = (
    *("output_dir", "name", "format", "bit_depth", "bitrate", "track", "overwrite"),
    *("drop_silent", "silence_db", "centroids", "save_centroids", "voice", "rttm", "save_rttm"),
)
_KILOBITS = (6, 1536)


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string(
        "model",
        None,
        "A preset, a run folder, a .keras or .tflite file, or a SavedModel. (default: speech2, or speech2-stream with "
        "--stream)",
        flag_values=values,
    )
    flags.DEFINE_string("output_dir", "separated", "Where each recording gets a folder.", flag_values=values)
    flags.DEFINE_string(
        "name", "{stem}/{source}", "Each output's path under --output_dir, without its extension.", flag_values=values
    )
    flags.DEFINE_multi_string("only", [], "Write this source alone. Repeatable.", flag_values=values)
    flags.DEFINE_float(
        "remix_db", None, "Leave the other sources in each output at this level, such as -20.", flag_values=values
    )
    flags.DEFINE_integer("track", None, "The sound track, from 1.", lower_bound=1, flag_values=values)
    flags.DEFINE_enum(
        "format",
        "wav",
        ["wav", "flac", "mp3", "same"],
        "Of audio outputs. With same it is the input's, and a video keeps its picture.",
        flag_values=values,
        case_sensitive=False,
    )
    flags.DEFINE_enum(
        "bit_depth", None, ["16", "24", "32"], "Of WAV (default: 32, float) or FLAC (default: 24).", flag_values=values
    )
    flags.DEFINE_string("bitrate", None, "Of a lossy format, in kbit/s: 128 or 128k.", flag_values=values)
    flags.DEFINE_bool(
        "overwrite", False, "Replace existing outputs. Without it, finished recordings are skipped.", flag_values=values
    )
    flags.DEFINE_bool("drop_silent", False, "Leave out silent sources, and report the count.", flag_values=values)
    flags.DEFINE_float(
        "silence_db", 20, "How far under the loudest source a silent one stays.", lower_bound=1, flag_values=values
    )
    flags.DEFINE_bool(
        "save_centroids", False, "Also write the talkers' centroids.npy (clustering models).", flag_values=values
    )
    flags.DEFINE_string(
        "centroids", None, "A centroids.npy: its talkers come out in the same order again.", flag_values=values
    )
    flags.DEFINE_string("num_sources", None, "How many talkers to find, or auto to count them.", flag_values=values)
    flags.DEFINE_multi_string(
        "voice",
        [],
        "NAME=FILE, a sample of one person: writes their track, and the others'. Repeatable.",
        flag_values=values,
    )
    flags.DEFINE_string("rttm", None, "Who spoke when: writes a track for each of its speakers.", flag_values=values)
    flags.DEFINE_bool("save_rttm", False, "Also write speakers.rttm: when each track is active.", flag_values=values)
    flags.DEFINE_integer("threads", None, "By default one for each core, up to 8.", lower_bound=1, flag_values=values)
    flags.DEFINE_bool(
        "stream", False, "Read raw PCM from standard input (-), and write one channel a source.", flag_values=values
    )
    flags.DEFINE_enum(
        "pcm", "s16le", ["s16le", "s32le", "f32le"], "A stream's encoding, in and out.", flag_values=values
    )
    flags.DEFINE_integer(
        "sample_rate",
        None,
        "The rate of a CSV without a time column, or of a stream that is not at the model's.",
        lower_bound=1,
        flag_values=values,
    )
    return command.run("separate", __doc__, values, _separate, argv)


def _separate(values: flags.FlagValues, arguments: list[str]) -> int:
    _check(values, arguments)
    if "numpy" not in sys.modules:  # our NumPy products are small, and its waiting threads would slow the model's
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from kerasep.audio.encoding.choosing import Request
    from kerasep.runtime import raw_pcm
    from kerasep.runtime.folders import batch, naming, people
    from kerasep.runtime.selection import Selection

    model = values.model or ("speech2-stream" if values.stream else "speech2")
    model_path = model_files.find(model).path
    options = batch.Options(
        model_files=sorted(filter(Path.is_file, [model_path, *model_path.rglob("*")])),
        output_dir=Path(values.output_dir),
        template=naming.Template(values.name),
        encoding=Request(values.format.lower(), values.bit_depth and int(values.bit_depth), _bitrate(values.bitrate)),
        track=values.track,
        overwrite=values.overwrite,
        silence_db=values.silence_db if values.drop_silent else None,
        centroids=Path(values.centroids) if values.centroids else None,
        save_centroids=values.save_centroids,
        sample_rate=values.sample_rate,
        only=values.only,
        remix_db=values.remix_db,
        voices=people.samples_named(values.voice),
        rttm=None if values.rttm is None else Path(values.rttm).expanduser(),
        save_rttm=values.save_rttm,
    )
    # A stream's steps are too small to share out.
    threads = values.threads or (1 if values.stream else None)
    separator = kerasep.load(model, threads=threads, num_sources=_count(values.num_sources))
    if values.stream:
        selection = Selection(separator.source_names, values.only, values.remix_db)
        source = cast(io.BufferedIOBase, sys.stdin.buffer)
        raw_pcm.separate_pipe(separator, source, sys.stdout.buffer, values.pcm, values.sample_rate, selection)
        return 0
    with _terminating_as_interrupt():
        return 0 if batch.Batch(separator, options).run(arguments) else 1


def _check(values: flags.FlagValues, arguments: list[str]) -> None:
    if len(
        ways := [name for name in ("voice", "rttm", "num_sources", "centroids") if values[name].present]
    ) > 1 and ways != ["num_sources", "centroids"]:
        raise SettingError(f"--{ways[0]} and --{ways[1]} each say which tracks to write. Give one of them.")
    if not values.stream:
        if not arguments:
            raise SettingError("name at least one file or folder: `kerasep separate talk.mp3`. See --help.")
        if values["pcm"].present and "-" in arguments:
            raise SettingError("--pcm is for raw samples, which need --stream.")
    elif arguments not in ([], ["-"]):
        raise SettingError("--stream reads raw PCM from standard input: give - in place of a file.")
    elif misplaced := [name for name in _FILE_FLAGS if values[name].present]:
        raise SettingError(f"--{misplaced[0]} is for files, and does not go with --stream.")
    elif sys.stdout.isatty():
        raise SettingError("--stream writes raw PCM. Pipe it to a player, or redirect it to a file.")


def _count(text: str | None) -> int | Literal["auto"] | None:
    if text is None:
        return None
    if text.lower() == "auto":
        return "auto"
    if not (re.fullmatch(r"[0-9]{1,4}", text) and int(text)):
        raise SettingError(f"--num_sources must be a whole number of at least 1, or auto, not {text!r}.")
    return int(text)


def _bitrate(text: str | None) -> int | None:
    """Bits a second, from 128, 128k or 128000."""
    if text is None:
        return None
    if written := re.fullmatch(r"(\d{1,7}(?:\.\d+)?) ?(k|kbps|kbit/s)?", text.strip().lower()):
        kilobits = float(written[1]) / (1 if written[2] or float(written[1]) <= _KILOBITS[1] else 1000)
        if _KILOBITS[0] <= kilobits <= _KILOBITS[1]:
            return round(1000 * kilobits)
    raise SettingError(f"--bitrate must be from {_KILOBITS[0]} to {_KILOBITS[1]} kbit/s, such as 128k, not {text!r}.")


@contextlib.contextmanager
def _terminating_as_interrupt() -> Iterator[None]:
    """Lets SIGTERM clean up as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)


if __name__ == "__main__":
    sys.exit(main())
