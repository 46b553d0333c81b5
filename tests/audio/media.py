"""Files made and judged by the ffmpeg program, which shares no build with PyAV."""

import json
import shlex
import shutil
import subprocess

import numpy as np
import pytest
import scipy.signal
import soundfile

RATE = 16000
PICTURE = "-f lavfi -i color=s=32x32:r=5:d=4"


def sweep(seconds=3.0, rate=RATE, start=200):
    """No stretch of it is like another, so it can be found in a longer signal."""
    time = np.arange(round(seconds * rate)) / rate
    return 0.4 * np.sin(2 * np.pi * (start + 300 * time) * time)


def run(program, arguments):
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    return subprocess.run([program, "-v", "error", *shlex.split(arguments)], check=True, capture_output=True).stdout


def ffmpeg(arguments):
    """Runs in the current folder, where `sweep.wav` is at hand. Returns the output's name."""
    soundfile.write("sweep.wav", sweep(), RATE)
    run("ffmpeg", f"-y {arguments}")
    return shlex.split(arguments)[-1]


def probe(path):
    return json.loads(run("ffprobe", f"-of json -show_format -show_streams -show_chapters {shlex.quote(str(path))}"))


def decoded(path, channels=1):
    raw = run("ffmpeg", f"-i {shlex.quote(str(path))} -map 0:a:0 -f f32le -")
    return np.frombuffer(raw, np.float32).reshape(-1, channels)


def time_of(samples, rate, start, seconds=0.4):
    """When the stretch of the sweep that began at `start` is heard."""
    wanted = sweep(start + seconds, rate)[round(start * rate) :]
    return scipy.signal.correlate(samples[:, 0], wanted, "valid").argmax() / rate
