"""A user's own function, `SignalLoss` and `Assignment`."""

import dataclasses
import itertools

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import kerasep
from kerasep import losses
from kerasep.losses import PIT
from tests.signals import noise


@keras.saving.register_keras_serializable(package="own")
def relative_error(references, estimates):
    """Not symmetric, so the order of the arguments shows."""
    return keras.ops.sum(keras.ops.abs(references - estimates), -1) / keras.ops.sum(keras.ops.abs(references), -1)


@keras.saving.register_keras_serializable(package="own")
class Power(losses.SignalLoss):
    def __init__(self, power=2.0):
        self.power = power

    def paired(self, references, estimates):
        return tf.reduce_mean(tf.abs(references - estimates) ** self.power, -1)


@keras.saving.register_keras_serializable(package="own")
@dataclasses.dataclass
class Nearest(losses.Assignment):
    gain: float = 1.0

    def loss(self, error, references, estimates, progress):
        return self.gain * tf.reduce_mean(tf.reduce_min(error.pairwise(references, estimates), 2), 1)


@given(st.integers(1, 4), st.sampled_from([(), (2,)]), st.sampled_from(["hungarian", "exhaustive"]), st.integers(0, 99))
def test_a_function_is_taken_in_the_best_of_all_orders(count, channels, assignment, seed):
    references, estimates = noise(2, 2, count, 20, *channels, seed=seed)
    axes = tuple(range(2, references.ndim))
    by_order = [
        (np.abs(references - estimates[:, order]).sum(axes) / np.abs(references).sum(axes)).mean(1)
        for order in itertools.permutations(range(count))
    ]
    found = PIT(relative_error, assignment, reduction=None)(references, estimates)
    np.testing.assert_allclose(found, np.min(by_order, 0), rtol=1e-5)


@pytest.mark.parametrize("assignment", ["fixed", "hungarian", "sinkhorn", "probabilistic", "attention"])
@pytest.mark.parametrize("function", [keras.losses.mean_squared_error, keras.losses.MeanSquaredError(), Power()])
def test_each_assignment_gives_the_built_in_losss_value_and_gradient(assignment, function):
    references, estimates = map(tf.constant, noise(2, 2, 3, 64))
    results = []
    for signal_loss in (function, "mse"):
        with tf.GradientTape() as tape:
            tape.watch(estimates)
            value = PIT(signal_loss, assignment)(references, estimates)
        results.append(np.append(tape.gradient(value, estimates), value))
    np.testing.assert_allclose(*results, atol=1e-6)


@pytest.mark.parametrize("signal_loss", [relative_error, Power(3.0), keras.losses.Huber(0.01)])
def test_own_parts_keep_their_settings_through_a_config(signal_loss):
    loss, signals = PIT(signal_loss, Nearest(5.0)), noise(2, 2, 3, 30)
    copy = keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(loss))
    assert float(copy(*signals)) == pytest.approx(5 * float(PIT(signal_loss, Nearest())(*signals)))


@pytest.mark.parametrize("function", [lambda a, b: tf.reduce_mean(a - b), lambda a, b: a - b], ids=["all", "none"])
def test_a_function_that_reduces_other_axes_is_refused(function):
    with pytest.raises(kerasep.Error, match="must reduce the last axis"):
        PIT(function)(*noise(2, 2, 3, 30))
