"""The same trainer on JAX, in processes where TensorFlow cannot be imported."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import kerasep
from kerasep import export, models, train
from kerasep.training.devices import LOGICAL_CPUS_VARIABLE
from kerasep.training.progress import SCORE
from tests.signals import agreement_db, noise
from tests.training.runs import checkpoints, flags, last_checkpoint, rows

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not importlib.util.find_spec("jax"), reason="needs JAX")]

WITHOUT_TENSORFLOW = """
import json, sys
sys.modules["tensorflow"] = None
from kerasep import train
sys.exit(any(train.main(each) for each in json.loads(sys.argv[1])))
"""
SGD = ["Training.optimizer = @SGD", "SGD.learning_rate = 0.1", "SGD.global_clipnorm = 0.5", "SGD.momentum = 0.5"]
SGD += ["SGD.use_ema = True", "SGD.ema_momentum = 0.5", "Training.micro_batch_clipnorm = 0.2"]


def command(folder, devices=1, steps=4):
    """Each example is clipped alone, and the rate does not depend on the last step."""
    schedule = ["Training.schedule = @ExponentialDecay()", "ExponentialDecay.decay_steps = 1"]
    return flags(folder, *SGD, *schedule, f"Training.micro_batches = {4 // devices}", steps=steps)


def on_jax(*commands, devices=1):
    environment = {**os.environ, "KERAS_BACKEND": "jax", LOGICAL_CPUS_VARIABLE: str(devices)}
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_TENSORFLOW, json.dumps(commands)],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert "with jax" in done.stderr and f"{devices} device(s)" in done.stderr


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """One run of TensorFlow, which JAX takes over after the first of its four steps, on one device and on two."""
    root = tmp_path_factory.mktemp("back_ends")
    assert train.main(command(root / "tensorflow", steps=1)) == 0
    for devices in (1, 2):
        on_jax(command(shutil.copytree(root / "tensorflow", root / f"jax{devices}"), devices), devices=devices)
    assert train.main(command(root / "tensorflow")) == 0
    return root


@pytest.mark.parametrize("name", ["jax1", "jax2"])
def test_jax_reaches_the_state_and_the_figures_that_tensorflow_does(root, name):
    assert checkpoints(root / name) == [1, 4]
    for ours, theirs in zip(last_checkpoint(root / name), last_checkpoint(root / "tensorflow"), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-4)
    for column in ("loss", "learning_rate", SCORE):
        ours, theirs = (float(rows(root / each)[-1][column]) for each in (name, "tensorflow"))
        assert ours == pytest.approx(theirs, abs=2e-3)
    logged = EventAccumulator(str(root / name / "tensorboard")).Reload().Tensors("mixture")
    assert [event.step for event in logged] == [1, 4]


def test_a_run_that_jax_began_in_bfloat16_exports_and_resumes_under_tensorflow(tmp_path):
    arguments = flags(tmp_path / "run", "Training.precision = 'mixed_bfloat16'", "Training.optimizer = @Muon", steps=2)
    on_jax([*arguments, "--gin_param=Training.data_workers = 1"])
    assert export.main([f"--model={tmp_path / 'run'}", f"--output={tmp_path / 'model.tflite'}"]) == 0
    separated = kerasep.load(tmp_path / "model.tflite").separate(noise(2000), 16000)
    assert agreement_db(models.load(tmp_path / "run")(noise(1, 2000))[0], separated) > 60
    assert train.main([*arguments, "--max_steps=3"]) == 0
    assert checkpoints(tmp_path / "run") == [2, 3]
