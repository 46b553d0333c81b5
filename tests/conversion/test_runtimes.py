"""The shipped files, on the ways in which apps run them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kerasep
from kerasep import preset_files
from kerasep.runtime.backends.litert import LiteBackend
from tests.signals import agreement_db, noise

pytestmark = pytest.mark.slow

RUNNER = Path(__file__).with_name("run_on_runtime.py")
OTHER_PYTHONS = [path for path in os.environ.get("KERASEP_TEST_RUNTIMES", "").split(os.pathsep) if path]
WAYS = [(sys.executable, "plain"), (sys.executable, "compiled"), *((python, "default") for python in OTHER_PYTHONS)]


@pytest.mark.parametrize(("python", "way"), WAYS, ids=[f"{Path(python).parts[-3]}-{way}" for python, way in WAYS])
@pytest.mark.parametrize("name", preset_files.names())
def test_a_preset_gives_the_same_audio_and_refuses_a_batch(name, python, way, tmp_path):
    path, mixture = Path(kerasep.__file__).parent / "presets" / name / "model.tflite", noise(1, 8001)
    backend = LiteBackend(path, threads=1)
    expected = {"serving_default": backend.run("serving_default", mixture=mixture)["sources"]}
    if "stream" in backend.signatures and way != "compiled":
        length, _, size = backend.stream_layout()
        outputs = {"next_state": np.zeros(size, np.float32)}
        for start in range(0, mixture.shape[1] - length, length):
            outputs = backend.run("stream", mixture=mixture[:, start : start + length], state=outputs["next_state"])
        expected["stream"] = outputs["sources"]
    np.save(tmp_path / "mixture.npy", mixture)

    done = subprocess.run([python, RUNNER, path, way], cwd=tmp_path, capture_output=True, text=True, check=False)

    assert done.returncode == 0, done.stderr
    for signature, sources in expected.items():
        assert agreement_db(sources, np.load(tmp_path / f"{signature}.npy").reshape(sources.shape)) > 60
    assert json.loads(done.stdout) == {"refuses a batch": True}
