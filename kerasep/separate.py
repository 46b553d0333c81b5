"""Usage: kerasep separate FILE_OR_FOLDER... [--model=speech2] [--output_dir=separated]
       kerasep separate --stream - < mixture.pcm > sources.pcm

Writes <output_dir>/<file's stem>/<source name>.wav for each recording, at its own rate, length and channels, and prints
those paths. Takes audio and video files of any common kind, and ECG recordings as EDF, WFDB or CSV.
"""

import contextlib
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

from absl import flags

from kerasep.commands import command
from kerasep.errors import SettingError

_FILE_FLAGS = ("output_dir", "format", "overwrite", "drop_silent", "silence_db", "centroids", "save_centroids")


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
    flags.DEFINE_enum(
        "format", "wav", ["wav", "flac", "mp3"], "Of audio outputs.", flag_values=values, case_sensitive=False
    )
    flags.DEFINE_bool("overwrite", False, "Replace existing outputs.", flag_values=values)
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
    flags.DEFINE_integer(
        "num_sources", None, "How many talkers an attractor network is to find.", lower_bound=1, flag_values=values
    )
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
    from kerasep.runtime import load, raw_pcm
    from kerasep.runtime.folders import batch

    model = values.model or ("speech2-stream" if values.stream else "speech2")
    # A stream's steps are too small to share out.
    separator = load(model, threads=values.threads or (1 if values.stream else None), num_sources=values.num_sources)
    if values.stream:
        source = cast(io.BufferedIOBase, sys.stdin.buffer)
        raw_pcm.separate_pipe(separator, source, sys.stdout.buffer, values.pcm, values.sample_rate)
        return 0
    options = batch.Options(
        output_dir=Path(values.output_dir),
        file_format=values.format.lower(),
        overwrite=values.overwrite,
        silence_db=values.silence_db if values.drop_silent else None,
        centroids=Path(values.centroids) if values.centroids else None,
        save_centroids=values.save_centroids,
        sample_rate=values.sample_rate,
    )
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file's name need not be text in the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    with _terminating_as_interrupt():
        return 0 if batch.Batch(separator, options).run(arguments) else 1


def _check(values: flags.FlagValues, arguments: list[str]) -> None:
    if not values.stream:
        if not arguments:
            raise SettingError("name at least one file or folder: `kerasep separate talk.mp3`. See --help.")
        if "-" in arguments:
            raise SettingError("reading standard input (-) needs --stream.")
    elif arguments not in ([], ["-"]):
        raise SettingError("--stream reads raw PCM from standard input: give - in place of a file.")
    elif misplaced := [name for name in _FILE_FLAGS if values[name].present]:
        raise SettingError(f"--{misplaced[0]} is for files, and does not go with --stream.")
    elif sys.stdout.isatty():
        raise SettingError("--stream writes raw PCM. Pipe it to a player, or redirect it to a file.")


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
