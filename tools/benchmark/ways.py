"""Usage: python -m tools.benchmark.ways --audio=FOLDER [--features=talkers,...] [--seconds=2,3600]

Times each feature through each way in, in turns, and prints the seconds and their ratio to the bare TFLite file's. That
file is given the same pieces or blocks, and nothing else. Commands include their start; the other ways are warm. The
recordings in FOLDER are joined and repeated to each length. Run it on an idle machine.
"""

import dataclasses
import functools
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from absl import flags

import kerasep
from kerasep import audio
from kerasep.catalogue import preset_files
from kerasep.commands import command
from kerasep.data.channels import read_mono
from kerasep.data.readers.index import walk
from kerasep.runtime.backends.backend import DEFAULT, STREAM
from kerasep.runtime.stages import pieces
from kerasep.runtime.stages.blocks import Queue

Work = Callable[[], object]

BARE = "Bare file"
WAYS = (BARE, "Python", "Command", "Run folder", "SavedModel")
_LONGEST_STREAM_SECONDS = 60  # Each block takes as long as any other.
_TURN_SECONDS, _OVERLAP_SECONDS = 5.0, 0.5
_CLIP_SECONDS = (3, 9)
_WARMING_SECONDS = 31  # enough to be taken in pieces
_PATIENCE_SECONDS = 20


@dataclasses.dataclass(frozen=True)
class Feature:
    """With `exports` False, it is timed only through the preset."""

    preset: str
    rate: int = 16000
    streams: bool = False
    exports: bool = True


FEATURES = {
    "talkers": Feature("speech2"),
    "voice": Feature("speech2", exports=False),
    "rttm": Feature("speech2", exports=False),
    "auto": Feature("speech2", exports=False),
    "denoiser": Feature("speech-noise", 48000),
    "stream": Feature("speech-noise-stream", 48000, streams=True),
}


def run_command(*arguments: object, given: bytes = b"") -> None:
    line = [sys.executable, "-m", "kerasep", *map(str, arguments)]
    subprocess.run(line, input=given, capture_output=True, check=True)


def joined(folder: str, rate: int, seconds: float) -> np.ndarray:
    parts, samples = [], round(seconds * rate)
    for entry in walk(folder):
        parts.append(read_mono(entry.path, rate))
        if sum(map(len, parts)) >= samples:
            break
    return np.resize(np.concatenate(parts), samples)


def medians(works: Mapping[str, Work], rounds: int) -> dict[str, float]:
    """Work that takes long needs only one round."""
    times: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(rounds):
        for name, work in works.items():
            start = time.perf_counter()
            work()
            times[name].append(time.perf_counter() - start)
        if max(map(max, times.values())) > _PATIENCE_SECONDS:
            break
    return {name: statistics.median(taken) for name, taken in times.items()}


class Ways:
    """The ways into one feature."""

    def __init__(self, name: str, scratch: Path, sample: np.ndarray) -> None:
        self._name, self._feature, self._scratch, self._sample = name, FEATURES[name], scratch, sample
        preset = self._feature.preset
        models = {"Python": preset}
        if self._feature.exports:
            models |= {"Run folder": str(preset_files.folder(preset)), "SavedModel": str(scratch / name)}
            rate, streaming = f"--sample_rate={self._feature.rate}", f"--streaming={self._feature.streams}"
            run_command("export", f"--model={preset}", f"--output={scratch / name}", rate, streaming)
        settings: dict[str, Any] = {"threads": 1} if self._feature.streams else {}
        self._file = kerasep.load(preset, **settings).backend.for_rate(self._feature.rate)
        settings |= {"num_sources": "auto"} if name == "auto" else {}
        self._separators = {way: kerasep.load(model, **settings) for way, model in models.items()}

    def works(self, signal: np.ndarray) -> dict[str, Work]:
        keywords, options = self._who_is_who(len(signal) / self._feature.rate)
        calls: dict[str, Callable[[np.ndarray], None]] = {BARE: self._bare}
        for way, separator in self._separators.items():
            calls[way] = functools.partial(self._python, separator, keywords)
        for call in calls.values():
            call(signal[: _WARMING_SECONDS * self._feature.rate])
        works = {way: functools.partial(call, signal) for way, call in calls.items()}
        return {**works, "Command": self._command(signal, options)}

    def _who_is_who(self, seconds: float) -> tuple[dict[str, Any], list[str]]:
        """For Python, and for the command."""
        if self._name == "voice":
            audio.write(path := self._scratch / "sample.wav", self._sample, self._feature.rate)
            return {"voices": {"one": self._sample}}, [f"--voice=one={path}"]
        if self._name == "rttm":
            starts, length = np.arange(0, seconds, _TURN_SECONDS), _TURN_SECONDS + _OVERLAP_SECONDS
            lines = (f"SPEAKER talk 1 {at} {length} <NA> <NA> s{n % 3} <NA> <NA>\n" for n, at in enumerate(starts))
            (path := self._scratch / "talk.rttm").write_text("".join(lines))
            return {"turns": kerasep.read_rttm(path)["talk"]}, [f"--rttm={path}"]
        return {}, ["--num_sources=auto"] * (self._name == "auto")

    def _bare(self, signal: np.ndarray) -> None:
        if self._feature.streams:
            length, _, size = self._file.stream_layout()
            state = np.zeros(size, np.float32)
            for block in signal[: len(signal) // length * length].reshape(-1, 1, length):
                state = self._file.run(STREAM, mixture=block, state=state)["next_state"]
            return
        for piece, _ in pieces.cut(Queue([signal]), 16 * self._feature.rate, 2 * self._feature.rate):
            self._file.run(DEFAULT, mixture=piece[None])

    def _python(self, separator: kerasep.Separator, keywords: dict[str, Any], signal: np.ndarray) -> None:
        if not self._feature.streams:
            separator.separate(signal, self._feature.rate, **keywords)
            return
        stream = separator.stream(self._feature.rate)
        for start in range(0, len(signal), stream.block_length):
            stream.push(signal[start : start + stream.block_length])

    def _command(self, signal: np.ndarray, options: list[str]) -> Work:
        separate = functools.partial(run_command, "separate", f"--model={self._feature.preset}", *options)
        if self._feature.streams:
            pipe = ("--stream", "--pcm=f32le", f"--sample_rate={self._feature.rate}")
            return functools.partial(separate, *pipe, given=signal.tobytes())
        soundfile.write(path := self._scratch / "talk.wav", signal, self._feature.rate)
        return functools.partial(separate, path, f"--output_dir={self._scratch / 'out'}", "--overwrite")


def ways(values: flags.FlagValues, scratch: Path) -> None:
    print(f"| Feature | Audio, s | {BARE}, s | {' | '.join(WAYS[1:])} |\n{'| --- ' * (len(WAYS) + 2)}|")
    for name in values.features:
        feature = FEATURES[name]
        entrances = Ways(name, scratch, joined(values.audio, feature.rate, 10))
        for seconds in map(float, values.seconds):
            seconds = min(seconds, _LONGEST_STREAM_SECONDS) if feature.streams else seconds
            times = medians(entrances.works(joined(values.audio, feature.rate, seconds)), values.rounds)
            ratios = (f"{times[way] / times[BARE]:.2f}" if way in times else "" for way in WAYS[1:])
            print(f"| {name} | {seconds:,g} | {times[BARE]:.3g} | {' | '.join(ratios)} |", flush=True)


def threads(values: flags.FlagValues, scratch: Path) -> None:
    """The whole command, on one file and on the same sound in clips of many lengths."""
    signal, rate = joined(values.audio, 16000, values.thread_seconds), 16000
    soundfile.write(scratch / "talk.wav", signal, rate)
    (scratch / "clips").mkdir()
    shortest, longest = (seconds * rate for seconds in _CLIP_SECONDS)
    ends = np.cumsum(np.random.default_rng(0).integers(shortest, longest, len(signal) // rate))
    for number, clip in enumerate(np.split(signal, ends[ends < len(signal) - rate])):
        soundfile.write(scratch / "clips" / f"{number}.wav", clip, rate)
    print("\n| Input | One thread, s | Two threads, s | Ratio |\n| --- | --- | --- | --- |")
    for title, name in (("One file", "talk.wav"), ("A folder of clips", "clips")):
        line = ("separate", scratch / name, f"--output_dir={scratch / 'out'}", "--overwrite")
        works: dict[str, Work] = {n: functools.partial(run_command, *line, f"--threads={n}") for n in "12"}
        one, two = medians(works, values.rounds).values()
        print(f"| {title}, {values.thread_seconds:g} s | {one:.2f} | {two:.2f} | {one / two:.2f} |", flush=True)


def eight_bits(values: flags.FlagValues, scratch: Path) -> None:
    """One piece through the bare file, on one thread."""
    piece, works = joined(values.audio, 16000, 16)[None], {}
    for mode in ("none", "dynamic"):
        run_command("export", "--model=speech2", f"--output={scratch / mode}.tflite", f"--quantize={mode}")
        file = kerasep.load(f"{scratch / mode}.tflite", threads=1).backend
        works[mode] = functools.partial(file.run, DEFAULT, mixture=piece)
    exact, rounded = medians(works, 5 * values.rounds).values()
    print(f"\nspeech2 with 8-bit weights: {exact / rounded:.2f} times as fast as in float32.")


def benchmark(values: flags.FlagValues, arguments: list[str]) -> None:
    command.refuse_positional(arguments)
    with tempfile.TemporaryDirectory() as scratch:
        ways(values, Path(scratch))
        if values.thread_seconds:
            threads(values, Path(scratch))
        if values.eight_bits:
            eight_bits(values, Path(scratch))


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("audio", None, "A folder of recordings.", values, required=True)
    flags.DEFINE_list("features", list(FEATURES), "Which to time.", values)
    flags.DEFINE_list("seconds", ["2", "3600"], "The lengths of the input.", values)
    flags.DEFINE_float("thread_seconds", 300, "The audio on which two threads meet one, or 0.", 0, flag_values=values)
    flags.DEFINE_bool("eight_bits", False, "Also time speech2 with 8-bit weights.", values)
    flags.DEFINE_integer("rounds", 5, "Of each way.", 1, flag_values=values)
    return command.run("ways", __doc__, values, benchmark, argv)


if __name__ == "__main__":
    sys.exit(main())
