import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from kerasep import audio
from kerasep.separate import main
from tests.runtime.running import written


@pytest.fixture(autouse=True)
def talks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("talks").mkdir()


def record(name, seconds):
    noise = np.random.default_rng(ord(name)).normal(0, 0.1, round(16000 * seconds))
    audio.write(f"talks/{name}.wav", noise, 16000)


def test_any_number_of_threads_gives_the_same_files_and_messages_in_the_same_order(capfd):
    for name, seconds in zip("abdef", (3, 0.2, 1, 0.5, 0.1), strict=True):
        record(name, seconds)
    Path("talks/c.wav").write_text("no sound")
    printed = []
    for threads in (1, 3):
        assert main(["talks", f"--threads={threads}", f"--output_dir=out{threads}"]) == 1
        printed.append([text.replace(f"out{threads}", "") for text in capfd.readouterr()])
    assert printed[0] == printed[1]
    assert "talks/c.wav: is not audio" in printed[1][1]
    assert len(written("out3")) == 10
    for name in written("out1"):
        assert Path("out1", name).read_bytes() == Path("out3", name).read_bytes()


def test_an_interrupt_stops_every_lane_and_leaves_nothing():
    for name in "abc":
        record(name, 600)
    with subprocess.Popen([sys.executable, "-m", "kerasep", "separate", "talks", "--threads=2"]) as process:
        while len(list(Path().glob("separated/*/.partial-*"))) < 2 and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGTERM)
    assert process.returncode == 130
    assert not Path("separated").exists()
