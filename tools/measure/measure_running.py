"""Measures the time and memory of `kerasep separate` and of a stream. Run it on an idle machine.

    python tools/measure/measure_running.py long       # 3, 10 and 180 minutes on one thread
    python tools/measure/measure_running.py stream     # the time for each block, over an hour of audio

The audio is the embedded example, repeated. Three hours of it and its outputs take 2 GB of temporary space.
"""

import argparse
import itertools
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

import kerasep
from kerasep import audio

EXAMPLE = Path(kerasep.__file__).parent / "clips" / "example.flac"


def write_example(path: Path, seconds: float, rate: int, channels: int) -> None:
    signal, own_rate = audio.read(EXAMPLE)
    signal = audio.resample(signal[:, 0], own_rate, rate)
    block, samples = np.stack([np.roll(signal, 7 * index) for index in range(channels)], 1), round(seconds * rate)
    with soundfile.SoundFile(path, "w", rate, channels, "PCM_16", format="RF64") as file:
        for start in range(0, samples, len(block)):
            file.write(0.8 * block[: samples - start])


def timed(*arguments: object) -> tuple[float, float]:
    """Runs Python, and returns the seconds it took and its peak memory in MB."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def separate(path: Path, model: str | None, *flags: str) -> tuple[float, float]:
    flags += (f"--model={model or 'speech2'}", f"--output_dir={path.parent}", "--overwrite")
    return timed("-m", "kerasep", "separate", path, *flags)


def long(arguments: argparse.Namespace, path: Path) -> None:
    print("| Minutes | Seconds | Times real time | Peak memory, MB |\n| --- | --- | --- | --- |")
    for minutes in arguments.minutes or (3, 10, 180):
        write_example(path, 60 * minutes, arguments.rate, arguments.channels)
        seconds, megabytes = separate(path, arguments.model, "--threads=1")
        print(f"| {minutes:g} | {seconds:.1f} | {60 * minutes / seconds:.0f} | {megabytes:.0f} |", flush=True)


def stream(arguments: argparse.Namespace, path: Path) -> None:
    live = kerasep.load(arguments.model or "speech2-stream", threads=1).stream()
    signal, rate = audio.read(EXAMPLE)
    signal = audio.resample(signal[:, 0], rate, live.sample_rate)
    blocks = signal[: len(signal) - len(signal) % live.block_length].reshape(-1, live.block_length)
    duration = live.block_length / live.sample_rate
    times, megabytes = np.ones(round(60 * max(arguments.minutes or [60]) / duration)), []
    for index, block in zip(range(len(times)), itertools.cycle(blocks)):
        begun = time.perf_counter()
        live.push(block)
        times[index] = time.perf_counter() - begun
        if index in (len(times) // 20, len(times) - 1):
            megabytes.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    median, slow = 1000 * np.percentile(times, [50, 99])
    print(f"block: {1000 * duration:.1f} ms; delay: {1000 * live.latency / live.sample_rate:.1f} ms")
    print(f"time for a block: median {median:.3f} ms, 99th percentile {slow:.3f} ms")
    print(f"real-time factor: {times.mean() / duration:.4f}")
    print(f"peak memory: {megabytes[0]:.0f} MB after a twentieth, {megabytes[-1]:.0f} MB at the end")


def main() -> None:
    measures = {"long": long, "stream": stream}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("--model")
    parser.add_argument("--minutes", type=float, nargs="+")
    parser.add_argument("--rate", type=int, default=16000)
    parser.add_argument("--channels", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        measures[arguments.measure](arguments, Path(folder) / "talk.wav")


if __name__ == "__main__":
    main()
