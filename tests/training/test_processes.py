"""Trainers as users run them: signalled, killed, on two devices and as two workers."""

import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import kerasep
from kerasep import train
from kerasep.training.devices import LOGICAL_CPUS_VARIABLE
from tests.training.runs import ForkedTrainer, checkpoints, flags, last_checkpoint, rows
from tools.train_workers import free_addresses, start_workers

pytestmark = pytest.mark.slow

ENDLESS = 10**7
ALWAYS_SAVING = "Training.checkpoint_minutes = 1e-9"
COMPILED = "Training.xla = True"
CLIPPED_SGD = ["Training.optimizer = @SGD", "SGD.learning_rate = 0.1", "SGD.global_clipnorm = 0.5"]


def start(arguments):
    return subprocess.Popen(
        [sys.executable, "-m", "kerasep.train", *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def assert_running(process):
    assert process.poll() is None, process.stderr.read().decode()


def wait_for_checkpoint_after(step, folder, process, assert_running=assert_running):
    deadline = time.monotonic() + 600
    while max(checkpoints(folder), default=0) <= step:
        assert_running(process)
        assert time.monotonic() < deadline
        time.sleep(0.02)


def assert_same_state(folder, other):
    for ours, theirs in zip(last_checkpoint(folder), last_checkpoint(other), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-4)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_saves_first(tmp_path, number, status):
    with start(flags(tmp_path, "Training.checkpoint_minutes = 0.05", steps=ENDLESS)) as process:
        wait_for_checkpoint_after(0, tmp_path, process)
        saved = checkpoints(tmp_path)[-1]
        time.sleep(0.5)
        process.send_signal(number)
        printed, log = process.communicate(timeout=120)
    assert (process.returncode, printed) == (status, b"")
    assert f"interrupted by {number.name}" in log.decode().splitlines()[-1]
    assert checkpoints(tmp_path)[-1] == int(rows(tmp_path)[-1]["step"]) > saved
    assert (tmp_path / "model.keras").is_file()


def test_twenty_kills_lose_no_finished_checkpoint(tmp_path, tmp_path_factory):
    rng, saved, in_mid_write, log = random.Random(0), 0, 0, tmp_path_factory.mktemp("logs") / "stderr"
    arguments = flags(tmp_path, ALWAYS_SAVING, "Training.schedule = None", steps=None)
    for kill in range(20):
        with ForkedTrainer(arguments, log) as trainer:
            wait_for_checkpoint_after(saved, tmp_path, trainer, ForkedTrainer.assert_running)
            time.sleep(rng.uniform(0, 0.3))
            while kill % 2 and not any((tmp_path / "checkpoints").glob(".partial-*")):
                trainer.assert_running()
        assert f"Resuming at step {saved} " in log.read_text() or not saved
        saved = checkpoints(tmp_path)[-1]
        in_mid_write += any((tmp_path / "checkpoints").glob(".partial-*"))
    assert in_mid_write
    assert train.main([*arguments, f"--max_steps={saved + 1}"]) == 0
    assert train.main(flags(tmp_path / "straight", "Training.schedule = None", steps=saved + 1)) == 0
    assert_same_state(tmp_path, tmp_path / "straight")


REPLICA_CASES = {
    **{system: (system, []) for system in ("tdcn", "dprnn", "itdcnpp", "attractor_blstm")},
    "wavesplit": ("wavesplit", ["Wavesplit.centroid_noise = 0", "Wavesplit.entropy_weight = 0.3"]),
    **{
        name: ("tdcn", [f"PIT.assignment = '{name}'"])
        for name in ("exhaustive", "probabilistic", "sinkhorn", "attention")
    },
    "hand_over": ("tdcn", ["PIT.assignment = @HandOver()", "HandOver.epoch = 1", "PIT.steps_per_epoch = 2"]),
    "micro_batches": ("tdcn", ["Training.micro_batches = 2"]),
    "muon": ("tdcn", ["Training.optimizer = @Muon", "Muon.epsilon = 0.1"]),
    "float16": ("tdcn", ["Training.precision = 'mixed_float16'", "SGD.learning_rate = 0.01"]),
}


def replica_flags(folder, system, bindings):
    """Validation is a quarter of a run and is the same under every loss, so only a system's plain case has it."""
    data = [] if folder.name == system else [f"--train_data={Path(kerasep.__file__).parent / 'clips' / 'train'}"]
    return [*flags(folder, *CLIPPED_SGD, *bindings, system=system, steps=4), *data]


def each_clipped(examples_on_a_device):
    return [f"Training.micro_batches = {examples_on_a_device}", "Training.micro_batch_clipnorm = 0.2"]


@pytest.fixture(scope="module")
def on_two_replicas(tmp_path_factory):
    """Trains every case in one process, since the number of logical devices is fixed at TensorFlow's start."""
    root = tmp_path_factory.mktemp("replicas")
    cases = {
        **REPLICA_CASES,
        "batch_norm": ("attractor_cnn", []),
        "batch_norm_compiled": ("attractor_cnn", [COMPILED]),
        "each_clipped": ("tdcn", each_clipped(2)),
    }
    commands = [replica_flags(root / name, system, more) for name, (system, more) in cases.items()]
    code = "import json, sys; from kerasep import train; [train.main(each) for each in json.loads(sys.argv[1])]"
    environment = {**os.environ, LOGICAL_CPUS_VARIABLE: "2"}
    done = subprocess.run(
        [sys.executable, "-c", code, json.dumps(commands)], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert done.stderr.count("2 device(s)") == len(cases), done.stderr[-3000:]
    return root


def test_two_replicas_reach_the_weights_of_one(on_two_replicas, tmp_path, subtests):
    for name, (system, more) in REPLICA_CASES.items():
        with subtests.test(name):
            assert train.main(replica_flags(tmp_path / name, system, more)) == 0
            assert_same_state(tmp_path / name, on_two_replicas / name)
    with subtests.test("each example clipped alone"):
        assert train.main(replica_flags(tmp_path / "each", "tdcn", each_clipped(4))) == 0
        assert_same_state(tmp_path / "each", on_two_replicas / "each_clipped")
    with subtests.test("batch norm, whose statistics are each replica's own"):
        assert train.main(replica_flags(tmp_path, "attractor_cnn", [])) == 0
        ours, theirs = (float(rows(folder)[0]["loss"]) for folder in (tmp_path, on_two_replicas / "batch_norm"))
        assert ours == pytest.approx(theirs, abs=0.5)


def test_xla_changes_neither_the_weights_nor_the_statistics_of_two_replicas(on_two_replicas):
    assert_same_state(on_two_replicas / "batch_norm_compiled", on_two_replicas / "batch_norm")


def train_as_two_workers(arguments):
    workers = start_workers(2, arguments, stderr=subprocess.PIPE)
    try:
        logs = [worker.communicate(timeout=600)[1].decode() for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0], logs


def test_two_workers_reach_the_weights_and_the_validation_score_of_one(tmp_path):
    train_as_two_workers(flags(tmp_path / "two", *CLIPPED_SGD))
    assert train.main(flags(tmp_path / "one", *CLIPPED_SGD)) == 0
    assert_same_state(tmp_path / "one", tmp_path / "two")
    one, two = (float(rows(tmp_path / name)[-1]["valid_si_sdr_i"]) for name in ("one", "two"))
    assert two == pytest.approx(one, abs=1e-3)
    assert len(list((tmp_path / "two" / "tensorboard").iterdir())) == 1


def test_two_workers_compile_their_gradients(tmp_path):
    """Only under XLA are products rounded, so the loss shows that it was used."""
    wide = [*CLIPPED_SGD, "TDCN.bottleneck_size = 128", "TDCN.hidden_size = 128"]
    rounded = [*wide, COMPILED, "Training.precision = 'mixed_bfloat16'"]
    train_as_two_workers(flags(tmp_path / "two", *rounded, "Training.micro_batches = 2", steps=1))
    for name, bindings in (("one", [*rounded, "Training.micro_batches = 4"]), ("exact", wide)):
        assert train.main(flags(tmp_path / name, *bindings, steps=1)) == 0
    two, one, exact = (float(rows(tmp_path / name)[0]["loss"]) for name in ("two", "one", "exact"))
    assert abs(two - one) < abs(two - exact) / 4
    assert_same_state(tmp_path / "one", tmp_path / "two")


def test_a_lost_worker_ends_the_other_in_an_error_and_both_resume(tmp_path):
    bindings = [ALWAYS_SAVING, "Training.peer_timeout_seconds = 60"]
    for _ in range(2):
        saved = max(checkpoints(tmp_path), default=0)
        chief, other = start_workers(2, flags(tmp_path, *bindings, steps=ENDLESS), stderr=subprocess.PIPE)
        try:
            wait_for_checkpoint_after(saved, tmp_path, chief)
            other.kill()
            log = chief.communicate(timeout=120)[1].decode()
        finally:
            chief.kill()
            other.kill()
        assert chief.returncode == 1
        assert "lost contact" in log
        assert "Traceback" not in log
    assert f"Resuming at step {saved} " in log


HANGS_AT_STEP = """
import sys, time
from kerasep import train
from kerasep.training.reporting import Reporter
Reporter.step = lambda _, progress, loss: progress.step == int(sys.argv[1]) and time.sleep(600)
train.main(sys.argv[2:])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_workers_keep_their_number_of_threads_and_give_up_on_one_that_hangs(tmp_path):
    steps, cluster = int(os.environ.get("KERASEP_TEST_WORKER_STEPS", 40)), {"worker": free_addresses(2)}
    bindings = [f"Training.steps_per_epoch = {ENDLESS}", "Training.peer_timeout_seconds = 20"]
    arguments = flags(tmp_path, *bindings, ALWAYS_SAVING, steps=ENDLESS)
    chief, other = (
        subprocess.Popen(
            [sys.executable, *program, *arguments],
            env={
                **os.environ,
                "TF_CONFIG": json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}}),
            },
            stderr=subprocess.PIPE,
        )
        for index, program in enumerate([["-m", "kerasep.train"], ["-c", HANGS_AT_STEP, str(steps + 5)]])
    )
    try:
        threads = []
        for step in (10, steps):
            wait_for_checkpoint_after(step, tmp_path, chief)
            threads.append(len(list(Path(f"/proc/{chief.pid}/task").iterdir())))
        print("threads:", threads)
        log = chief.communicate(timeout=200)[1].decode()
    finally:
        chief.kill()
        other.kill()
    assert threads[1] - threads[0] < 20
    assert chief.returncode == 1
    assert "lost contact with another worker (no answer in 20 s)" in log
