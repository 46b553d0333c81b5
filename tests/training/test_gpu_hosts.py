"""What a machine with a GPU meets, as far as a CPU can show it."""

import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import tensorflow as tf

from kerasep import train
from kerasep.config import Training
from kerasep.conversion.exporter import export
from kerasep.conversion.request import ExportRequest
from kerasep.errors import TrainingError
from kerasep.host import quiet
from kerasep.training import devices
from kerasep.training.tensorflow_devices import TensorFlowDevices
from kerasep.training.watchdog import Watchdog
from tests.tiny import tiny_model
from tests.training.runs import flags


@pytest.fixture
def cudnn(monkeypatch):
    """Keras then gives its LSTMs to cuDNN, which fails here as it does under XLA or on a server."""
    monkeypatch.setattr("keras.src.backend.tensorflow.rnn._is_gpu_available", lambda: True)


@pytest.mark.parametrize(("driver", "visible", "warns"), [(True, "0", True), (True, "-1", False), (False, "0", False)])
def test_train_names_its_devices_first_and_warns_of_an_unused_gpu(
    driver, visible, warns, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(devices, "_has_gpu_driver", lambda: driver)
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: [])
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert train.main(flags(tmp_path, "Training.micro_batches = 3")) == 1
    first, second, *_ = capsys.readouterr().err.splitlines()
    assert first.startswith("Running on ")
    assert ("[gpu]" in second) == warns


@pytest.mark.slow
def test_xla_gives_way_to_cudnn(cudnn, tmp_path, capsys):
    assert train.main(flags(tmp_path, "Training.xla = True", system="attractor_blstm", steps=1)) == 0
    assert "XLA cannot compile cuDNN's" in capsys.readouterr().err


@pytest.mark.slow
def test_an_export_beside_a_gpu_holds_no_cudnn(cudnn, tmp_path, monkeypatch):
    model = tiny_model("attractor_blstm", bindings=["BLSTM.separate_directions = True"])
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind=None: ["a GPU"])
    assert b"Cudnn" not in (export(model, ExportRequest(tmp_path)).path / "saved_model.pb").read_bytes()


def test_gpus_are_hidden_only_from_a_tensorflow_that_has_yet_to_start(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3")
    with quiet.without_gpus():
        assert os.environ["CUDA_VISIBLE_DEVICES"] == "3"
    monkeypatch.delitem(sys.modules, "tensorflow")
    with quiet.without_gpus():
        assert os.environ["CUDA_VISIBLE_DEVICES"] == "-1"
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "3"


@pytest.mark.parametrize(
    ("kind", "raised", "words"),
    [
        (tf.errors.InternalError, tf.errors.InternalError, "the cause"),
        (tf.errors.UnavailableError, TrainingError, r"lost contact.*\(the cause\)"),
        (tf.errors.ResourceExhaustedError, TrainingError, "out of memory.*micro_batches"),
    ],
)
def test_only_a_lost_worker_is_reported_as_one(kind, raised, words, monkeypatch):
    cluster = '{"cluster": {"worker": ["127.0.0.1:1", "127.0.0.1:2"]}, "task": {"type": "worker", "index": 0}}'
    monkeypatch.setenv("TF_CONFIG", cluster)
    monkeypatch.setattr(tf.distribute, "MultiWorkerMirroredStrategy", tf.distribute.get_strategy)
    with pytest.raises(raised, match=words), TensorFlowDevices(Training()).explaining_failures():
        raise kind(None, None, "Graph execution error:\n\nDetected at node x\n  File y\n\nthe cause.\n")


def test_the_watchdog_counts_only_while_it_watches():
    gave_up = threading.Event()
    watchdog = Watchdog(0.05, gave_up.set)
    with watchdog.watching(own_seconds=60):
        time.sleep(0.1)
    assert not gave_up.wait(0.1)
    with watchdog.watching():
        assert gave_up.wait(60)


@pytest.mark.slow
def test_check_gpu_prints_its_table():
    tool = Path(__file__).parents[2] / "tools" / "check_gpu"
    done = subprocess.run([sys.executable, tool, "--checks=float16", "conv_tasnet"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    _, loss, difference = next(line for line in done.stdout.splitlines() if line.startswith("conv_tasnet")).split()
    assert float(loss) > 0
    assert float(difference.removesuffix("%")) < 2
