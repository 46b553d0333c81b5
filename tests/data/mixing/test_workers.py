import contextlib
import fcntl
import itertools
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from kerasep.data import Mixing, training_batches
from kerasep.errors import DataError, SettingError
from kerasep.host import user_modules
from tests.data.miniatures import RATE, hiss, hiss_corpus, write

pytestmark = pytest.mark.slow

PARENT = """
import fcntl, os, sys
from kerasep import data

def hold_lock(scene, rng):
    sys.held = getattr(sys, "held", None) or open(os.environ["LOCK"])
    fcntl.flock(sys.held, fcntl.LOCK_SH)

batches = data.training_batches(sys.argv[1], sample_rate=8000, mixing=data.Mixing(transforms=[hold_lock]))
running = batches.iterate(workers=2)
print(len(next(running)), flush=True)
sys.stdin.read()
"""
FIT = """
import sys
sys.modules["tensorflow"] = None
import keras
from kerasep import data

mixture = keras.Input((400,))
model = keras.Model(mixture, keras.layers.Dense(400)(keras.layers.RepeatVector(2)(mixture)))
model.compile("adam", "mse")
model.fit(data.dynamic_mixtures(sys.argv[1], 8000, seconds=0.05, workers=1), steps_per_epoch=3, epochs=2, verbose=0)
assert int(model.optimizer.iterations.numpy()) == 6
"""


@pytest.fixture(scope="module")
def hisses(tmp_path_factory):
    return hiss_corpus(tmp_path_factory.mktemp("hisses"))


def batches(path, **mixing):
    return training_batches(path, sample_rate=RATE, seconds=0.5, batch_size=4, mixing=Mixing(**mixing))


def first(count, series, **options):
    with contextlib.closing(series.iterate(**options)) as running:
        return list(itertools.islice(running, count))


def test_any_number_of_workers_gives_the_same_bits(hisses, tmp_path):
    write(tmp_path / "room.wav", hiss(0.1) * np.geomspace(1, 1e-3, 800))
    chances = {name: 0.5 for name in vars(Mixing()) if name.endswith("_probability")}
    series = batches(hisses, speeds=(0.9, 1.07), formant_shift=(0.9, 1.1), noise=hisses, rooms=tmp_path, **chances)
    for workers in (0, 1, 3):
        for number, (inputs, sources) in enumerate(
            first(9, series, start=5, shard=(1, 2), speakers=True, workers=workers), 5
        ):
            for found, whole in zip(
                (inputs["mixture"], sources, inputs["speakers"]), series.batch(number), strict=True
            ):
                np.testing.assert_array_equal(found, whole[2:], strict=True)


def test_a_fixed_set_goes_to_workers_too(tmp_path, caplog):
    for number in range(3):
        write(tmp_path / "clean" / f"{number}.wav", hiss(seed=number))
        write(tmp_path / "noisy" / f"{number}.wav", hiss(seed=number) + hiss(seed=9))
    series = batches(tmp_path, shuffle_sources=True)
    np.testing.assert_array_equal(first(3, series, workers=1)[2][1], series.batch(2)[1])
    assert not caplog.text


def test_a_users_module_is_found_and_no_back_end_is_loaded(hisses, tmp_path):
    (tmp_path / "my_transforms.py").write_text(
        "import os, signal, sys\n"
        "def check(scene, rng):\n"
        "    assert not {'tensorflow', 'jax', 'torch', 'keras'} & set(sys.modules)\n"
        "    os.kill(os.getpid(), signal.SIGINT), os.kill(os.getpid(), signal.SIGTERM)\n"
        "    scene.sources[1] = 0\n"
    )
    user_modules.import_beside("my_transforms", tmp_path, "the test")
    ((_, sources),) = first(1, batches(hisses, transforms=[sys.modules["my_transforms"].check]), workers=1)
    assert sources[:, 0].any() and not sources[:, 1].any()


def test_a_workers_error_or_death_is_raised(hisses):
    with pytest.raises(SettingError, match="returned a value"):
        first(1, batches(hisses, transforms=[lambda scene, rng: scene.mixture]), workers=1)
    with pytest.raises(DataError, match=r"died.*SIGKILL"):
        first(1, batches(hisses, transforms=[lambda scene, rng: os.kill(os.getpid(), signal.SIGKILL)]), workers=2)


def test_what_cannot_be_sent_to_workers_is_made_here(hisses, caplog):
    lock = threading.Lock()
    series = batches(hisses, transforms=[lambda scene, rng: lock and None])
    np.testing.assert_array_equal(first(1, series, workers=2)[0][0], series.batch(0)[0])
    assert "in this process" in caplog.text


@pytest.mark.parametrize("killed", [False, True])
def test_no_worker_outlives_its_parent(hisses, tmp_path, killed):
    (tmp_path / "lock").touch()
    (tmp_path / "unguarded.py").write_text(PARENT)
    command, environment = [sys.executable, tmp_path / "unguarded.py", hisses], {"LOCK": str(tmp_path / "lock")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with (tmp_path / "lock").open() as lock:
        with subprocess.Popen(command, env=os.environ | environment, **pipes) as parent:
            assert parent.stdout.readline() == b"2\n"
            with pytest.raises(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if killed:
                parent.kill()
        for _ in range(600):
            with contextlib.suppress(BlockingIOError):
                return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            time.sleep(0.1)
    raise AssertionError("A worker still holds the lock.")


@pytest.mark.parametrize("backend", ["jax", "torch"])
def test_fit_takes_the_mixtures_without_tensorflow(hisses, backend):
    pytest.importorskip(backend)
    subprocess.run([sys.executable, "-c", FIT, hisses], env=os.environ | {"KERAS_BACKEND": backend}, check=True)
