"""Measures mixing speed, and start-up on large corpora. Run it on an idle machine.

    python tools/measure/measure_data.py recipe FOLDER
    python tools/measure/measure_data.py mixing --corpus=speech/train --noise=noise/train
    python tools/measure/measure_data.py scale --files 10000 100000
    python tools/measure/measure_data.py manifest --rows 100000 1000000

`recipe` mixes as the speech presets' recipes do, from a FOLDER with speech/, noise/, sounds/, rooms/ and made-noise/.
`scale` and `manifest` use synthetic FLAC files in a temporary folder, with a cache of their own.
"""

import argparse
import contextlib
import dataclasses
import io
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

from kerasep.data import Batches, Mixing, training_batches, transforms

RATE = 16000
FILES_A_SPEAKER = 100
WARMING_BATCHES = 12
LISTED_FILES = 1000
RUN = """
import sys, time
start = time.perf_counter()
from kerasep.data import training_batches
batches = training_batches(sys.argv[1], sample_rate=16000)
batches.batch(0)
ready = time.perf_counter() - start
for number in range(1, int(sys.argv[2])):
    batches.batch(number)
print(ready)
"""
TWO_TALKERS = Mixing(
    speaker_weights={"so[0-9][0-9][0-9][0-9]": 0.3, "cv-*": 0.5},
    duration_exponent=0.5,
    like_pitch_probability=0.25,
    speeds=(0.88, 0.91, 0.94, 0.97, 1.0, 1.03, 1.06, 1.09, 1.12),
    formant_shift=(0.92, 1.08),
    equaliser_db=5.0,
    turn_probability=0.18,
    turn_seconds=(0.6, 3.0),
    turn_gap_seconds=(-0.6, 0.9),
    sparse_probability=0.1,
    sparse_share=(0.0, 0.6),
    silent_probability=0.1,
    rooms=["simulated", "rooms/train"],
    room_probability=0.32,
    room_rt60=(0.1, 1.2),
    dry_targets=False,
    noise=["noise/train", "sounds/train", "made-noise/coloured", "made-noise/hum", "made-noise/scenes"],
    noise_probability=0.28,
    noise_snr_db=(0.0, 20.0),
    telephone_probability=0.04,
    low_pass_probability=0.06,
    codec_probability=0.04,
)
CONVERSATIONS = dataclasses.replace(
    TWO_TALKERS,
    turn_probability=0,
    sparse_probability=0,
    silent_probability=0,
    equaliser_db=0,
    formant_shift=(1, 1),
    sounding_shares=(0.05, 0.85, 0.1),
    dry_transforms=[transforms.Conversation(0.45), transforms.Microphones(0.6, formant_shift=(0.92, 1.08))],
    like_pitch_probability=0.4,
    room_probability=0.45,
    noise_probability=0.45,
)


def recipe(arguments: argparse.Namespace) -> None:
    print("| Recipe | Audio a CPU-second | One worker | Two workers | Ratio |\n| --- | --- | --- | --- | --- |")
    os.chdir(arguments.folder)
    for name, setting, talkers, seconds in (
        ("Two talkers", TWO_TALKERS, 2, 6.112),
        ("Conversations", CONVERSATIONS, 3, 12.256),
    ):
        batches = training_batches(
            "speech/train", sample_rate=RATE, num_sources=talkers, seconds=seconds, batch_size=12, mixing=setting
        )
        count = arguments.examples // batches.batch_size
        _rate(batches, count, 0)  # Fills the cache.
        rounds = [[_rate(batches, count, workers) for workers in (0, 1, 2)] for _ in range(arguments.rounds)]
        alone, one, two = np.median(rounds, axis=0)
        print(f"| {name} | {alone:,.0f} s | {one:,.0f} s | {two:,.0f} s | {two / one:.2f} |", flush=True)


def _rate(batches: Batches, count: int, workers: int) -> float:
    """Seconds of audio a second, after the start: of CPU time without workers, and of the clock with them."""
    clock = time.perf_counter if workers else time.process_time
    with contextlib.closing(batches.iterate(workers=workers)) as running:
        times = [clock() for _ in itertools.islice(running, WARMING_BATCHES + count)]
    return count * batches.batch_size * batches.samples / RATE / (times[-1] - times[WARMING_BATCHES - 1])


def mixing(arguments: argparse.Namespace) -> None:
    speeds = Mixing(speeds=(0.88, 0.94, 1.0, 1.06, 1.12))
    noisy = dataclasses.replace(speeds, noise=arguments.noise)
    settings = {
        "Gains only": Mixing(),
        "Five speeds": speeds,
        "Five speeds and noise": noisy,
        "Speeds, noise and telephone band": dataclasses.replace(noisy, telephone_probability=1),
        "Speeds, noise and simulated rooms": dataclasses.replace(noisy, rooms="simulated"),
        "Speeds, noise and codecs": dataclasses.replace(noisy, codec_probability=1),
    }
    print("| Mixing | Seconds of mixture a second of CPU |\n| --- | --- |")
    for name, setting in settings.items():
        batches = training_batches(arguments.corpus, sample_rate=RATE, seconds=2, batch_size=8, mixing=setting)
        batches.batch(0)
        rates, number = [], 1
        for _ in range(arguments.rounds):
            first, start = number, time.process_time()
            while time.process_time() - start < arguments.seconds:
                batches.batch(number)
                number += 1
            rates.append(2 * 8 * (number - first) / (time.process_time() - start))
        print(f"| {name} | {statistics.median(rates):,.0f} |", flush=True)


def scale(arguments: argparse.Namespace) -> None:
    encoded = io.BytesIO()
    soundfile.write(encoded, 0.1 * np.sin(np.arange(RATE) / 5), RATE, format="FLAC")
    print("| Files | Run | To the first batch | CPU in all | Peak memory |\n| --- | --- | --- | --- | --- |")
    for count in arguments.files:
        with tempfile.TemporaryDirectory() as scratch:
            for number in range(count):
                path = Path(scratch, "corpus", str(number // FILES_A_SPEAKER), f"{number}.flac")
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(encoded.getvalue())
            for run in ("first", "later"):
                print(f"| {count:,} | {run} | {_start_up(Path(scratch, 'corpus'), arguments.batches)} |", flush=True)


def manifest(arguments: argparse.Namespace) -> None:
    print("| Rows | Format | To the first batch | CPU in all | Peak memory |\n| --- | --- | --- | --- | --- |")
    for count, form in itertools.product(arguments.rows, ("csv", "jsonl")):
        with tempfile.TemporaryDirectory() as scratch:
            names = [f"a-long-recording-with-many-segments-{number:06}.flac" for number in range(LISTED_FILES)]
            soundfile.write(Path(scratch, names[0]), 0.1 * np.sin(np.arange(60 * RATE) / 5), RATE)
            for name in names[1:]:
                Path(scratch, name).hardlink_to(Path(scratch, names[0]))
            with (path := Path(scratch, f"list.{form}")).open("w") as file:
                file.write("path,speaker,start,end\n" * (form == "csv"))
                for number in range(count):
                    start = round(55 * number / count, 5)
                    row = {
                        "path": names[number % LISTED_FILES],
                        "speaker": number % 5000,
                        "start": start,
                        "end": start + 4,
                    }
                    print(",".join(map(str, row.values())) if form == "csv" else json.dumps(row), file=file)
            print(f"| {count:,} | {form} | {_start_up(path, arguments.batches)} |", flush=True)


def _start_up(data: Path, batches: int) -> str:
    command = [sys.executable, "-c", RUN, str(data), str(batches)]
    environment = os.environ | {"KERASEP_CACHE": str(data.with_name("cache"))}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        _, status, usage = os.wait4(process.pid, 0)
        if status or not process.stdout:
            raise SystemExit("The run failed.")
        ready = float(process.stdout.read())
    return f"{ready:.1f} s | {usage.ru_utime + usage.ru_stime:.1f} s | {usage.ru_maxrss / 1024:.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    floors = commands.add_parser("recipe")
    floors.add_argument("folder")
    floors.add_argument("--examples", type=int, default=720)
    floors.add_argument("--rounds", type=int, default=3)
    floors.set_defaults(measure=recipe)
    speed = commands.add_parser("mixing")
    speed.add_argument("--corpus", required=True)
    speed.add_argument("--noise", required=True)
    speed.add_argument("--rounds", type=int, default=5)
    speed.add_argument("--seconds", type=float, default=1.0, help="of CPU time a round")
    speed.set_defaults(measure=mixing)
    size = commands.add_parser("scale")
    size.add_argument("--files", type=int, nargs="+", default=[10_000, 100_000])
    size.add_argument("--batches", type=int, default=20)
    size.set_defaults(measure=scale)
    rows = commands.add_parser("manifest")
    rows.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    rows.add_argument("--batches", type=int, default=20)
    rows.set_defaults(measure=manifest)
    arguments = parser.parse_args()
    arguments.measure(arguments)


if __name__ == "__main__":
    main()
