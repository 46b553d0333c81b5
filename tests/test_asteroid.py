"""Parity with the losses of Asteroid, which runs in the benchmark's peer environment."""

import numpy as np
import pytest
import tensorflow as tf

from kerasep import losses
from tests.losses.numpy_losses import signals
from tools.benchmark import peer

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def asteroid():
    with peer.start(threads=1) as call:
        yield call


@pytest.mark.parametrize("sources", [2, 5, 20])
@pytest.mark.parametrize(("assignment", "beta"), [("hungarian", 1.0), ("sinkhorn", 1.0), ("sinkhorn", 10.0)])
def test_losses_and_gradients_equal_asteroids(asteroid, assignment, beta, sources, tmp_path):
    references, estimates = signals(sources, samples=1000, noise=10)
    np.savez(tmp_path / "signals.npz", references=references, estimates=estimates)
    asteroid(
        "save_loss", assignment=assignment, beta=beta, signals=tmp_path / "signals.npz", output=tmp_path / "loss.npz"
    )
    expected = np.load(tmp_path / "loss.npz")

    estimates = tf.constant(estimates)
    with tf.GradientTape() as tape:
        tape.watch(estimates)
        value = losses.PIT("si_sdr", losses.Sinkhorn(beta) if assignment == "sinkhorn" else assignment)(
            references, estimates
        )
    assert float(value) == pytest.approx(expected["loss"], abs=1e-3)
    assert np.linalg.norm(tape.gradient(value, estimates) - expected["gradient"]) < 1e-3 * np.linalg.norm(
        expected["gradient"]
    )
