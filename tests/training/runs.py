"""Command lines for runs so small that start-up is most of their time."""

import csv
import multiprocessing
import os
import sys
from pathlib import Path

import numpy as np

import kerasep
from kerasep import models, train
from tests.tiny import tiny_gin

CLIPS = Path(kerasep.__file__).parent / "clips"
QUICK = [
    "Training.batch_size = 4",
    "Training.seconds = 0.1",
    "Training.valid_seconds = 0.5",
    "Training.valid_examples = 3",
]
ONE_BLOCK = ["TDCN.num_repeats = 1", "TDCN.num_blocks = 1", "Mixing.speeds = (1.0,)"]
ADAM = ["Training.optimizer = @Adam", "Adam.learning_rate = 0.01", "LinearDecay.warmup_steps = 2"]


def flags(folder, *bindings, system="tdcn", basis="stft", steps=6):
    files, shrunk = tiny_gin(system, basis)
    return [
        *(f"--gin_file={name}" for name in files),
        *(f"--gin_param={binding}" for binding in (*shrunk, *QUICK, *ONE_BLOCK, *ADAM, *bindings)),
        f"--model_dir={folder}",
        *([f"--max_steps={steps}"] if steps else []),
    ]


class ForkedTrainer:
    """A trainer in a process of its own, forked from one that has imported TensorFlow, which is most of a start."""

    def __init__(self, arguments, log):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["kerasep.training"])
        log.write_text("")
        self._log, self._process = log, context.Process(target=_train_with_log, args=(arguments, log))

    def __enter__(self):
        self._process.start()
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.join()

    def assert_running(self):
        assert self._process.is_alive(), self._log.read_text()


def _train_with_log(arguments, log):
    with log.open("a") as file:
        os.dup2(file.fileno(), 2)
    sys.exit(train.main(arguments))


def fails_with(capsys, arguments, *words):
    capsys.readouterr()
    assert train.main(arguments) == 1
    printed, log = capsys.readouterr()
    message = log.strip().splitlines()[-1]
    assert all(word in message for word in words), message
    assert not printed


def rows(folder):
    with (folder / "metrics.csv").open() as file:
        return list(csv.DictReader(file))


def weights(folder):
    return np.concatenate([weight.ravel() for weight in models.load(folder).get_weights()])


def checkpoints(folder):
    return sorted(int(path.stem.removeprefix("step-")) for path in (folder / "checkpoints").glob("step-*.npz"))


def last_checkpoint(folder):
    with np.load(folder / "checkpoints" / f"step-{checkpoints(folder)[-1]:09d}.npz") as stored:
        return [stored[name] for name in stored.files if name != "progress"]
