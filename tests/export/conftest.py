import subprocess
import sys
import venv

import numpy as np
import pytest
import soundfile

from kerasep import audio
from kerasep.catalogue import preset_files
from tests.conftest import ROOT


@pytest.fixture(scope="session")
def speech2():
    return preset_files.folder("speech2") / "model.tflite"


@pytest.fixture(scope="session")
def talk(tmp_path_factory):
    """Returns a function that writes some seconds of two synthetic voices as 16-bit WAV at 16 kHz."""
    example, rate = audio.read(ROOT / "kerasep/clips/example.flac")
    example = audio.resample(example[:, 0], rate, 16000)

    def write(seconds):
        path = tmp_path_factory.mktemp("talk") / "talk.wav"
        soundfile.write(path, np.resize(example, round(seconds * 16000)), 16000, "PCM_16")
        return path

    return write


@pytest.fixture(scope="session")
def bare_python(tmp_path_factory):
    """A Python with LiteRT and NumPy, but neither TensorFlow nor kerasep."""
    folder = tmp_path_factory.mktemp("venv")
    venv.create(folder)
    python = folder / "bin" / "python"
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-compile"]
    subprocess.run([*pip, "ai-edge-litert", "numpy"], check=True)
    for module in ("tensorflow", "kerasep"):
        assert subprocess.run([python, "-c", f"import {module}"], cwd=folder, capture_output=True).returncode
    return python
