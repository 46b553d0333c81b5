import itertools
import json

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

import kerasep
from kerasep import losses
from kerasep.errors import SettingError
from kerasep.losses import PIT
from tests.losses.numpy_losses import LOSSES, pairwise, signals
from tests.signals import noise

ASSIGNMENTS = ["fixed", "exhaustive", "hungarian", "sinkhorn", "probabilistic", "attention"]


def at_step(step, loss, num_sources=3):
    if state := loss.adopt(num_sources):
        state.step.assign(step)
    return loss


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize(("assignment", "sources"), [("exhaustive", 1), ("exhaustive", 6), ("hungarian", 20)])
def test_exact_assignments_give_scipys_optimum(name, assignment, sources):
    references, estimates = signals(sources, noise=8)
    expected = [matrix[linear_sum_assignment(matrix)].mean() for matrix in pairwise(name, references, estimates)]
    np.testing.assert_allclose(PIT(name, assignment, reduction=None)(references, estimates), expected, rtol=1e-4)


def test_fixed_weighs_its_sources():
    references, estimates = np.zeros((1, 2, 5), "float32"), np.float32([[[1] * 5, [5] * 5]])
    loss = PIT.from_config(PIT("mae", losses.Fixed((3, 1))).get_config())
    assert float(loss(references, estimates)) == pytest.approx(2)
    with pytest.raises(SettingError, match="has 3 values, and there are 2 sources"):
        PIT("mae", losses.Fixed((1, 1, 1)))(references, estimates)


@pytest.mark.parametrize("weights", [(), (0, 0), (1, -1), (1, float("nan")), "11", 1])
def test_fixed_refuses_bad_weights(weights):
    with pytest.raises(SettingError, match=r"Fixed\.weights"):
        losses.Fixed(weights)


def test_fixed_keeps_the_order():
    references, estimates = signals()
    expected = pairwise("snr", references, estimates).diagonal(0, 1, 2).mean()
    assert float(PIT("snr", "fixed")(references, estimates)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("gamma", [1.0, 20.0])
def test_probabilistic_is_a_soft_minimum(gamma):
    references, estimates = signals(4, batch=1, noise=5)
    matrix = pairwise("snr", references, estimates)[0]
    each = np.array([matrix[range(4), order].mean() for order in itertools.permutations(range(4))])
    value = PIT("snr", losses.Probabilistic(gamma))(references, estimates)
    assert float(value) == pytest.approx(-gamma * logsumexp(-each / gamma), abs=1e-3)


@pytest.mark.parametrize(("step", "beta"), [(9, 1.0), (509, 1.02**50), (10**8, 10.0)])
def test_sinkhorn_follows_its_schedule(step, beta):
    references, estimates = signals(batch=1, noise=3)
    matrix = pairwise("snr", references, estimates)[0]
    weights = np.exp(-beta * matrix)
    for _ in range(100):
        weights /= weights.sum(0)
        weights /= weights.sum(1, keepdims=True)
    loss = at_step(step, PIT("snr", "sinkhorn", steps_per_epoch=10))
    assert float(loss(references, estimates)) == pytest.approx(
        np.sum(weights * (matrix + np.log(weights) / beta)) / 3, abs=1e-3
    )


@pytest.mark.parametrize(("epoch", "weight"), [(0, 0), (30, 1.05**30 - 1), (10**5, 50)])
@pytest.mark.parametrize("regularizer", ["orthogonality", "sparsity"])
def test_attention_follows_the_papers_equations(regularizer, epoch, weight):
    references, estimates = signals(batch=1, noise=2)
    loss = at_step(epoch, PIT("si_sdr", losses.Attention(regularizer), steps_per_epoch=1))
    attention = loss.attention_matrix(references, estimates).numpy()[0]
    penalty = {
        "orthogonality": np.abs(attention @ attention.T - np.eye(3)).sum() / 9,
        "sparsity": np.mean(attention.sum(1) / np.linalg.norm(attention, axis=1) - 1) / (3**0.5 - 1),
    }[regularizer]
    expected = pairwise("si_sdr", references, attention.T @ estimates)[0].trace() / 3 + weight * penalty
    np.testing.assert_allclose(attention.sum(0), 1, rtol=1e-5)
    assert float(loss(references, estimates)) == pytest.approx(expected, abs=1e-3)


def test_the_attention_encoder_equals_keras_layers_with_its_weights():
    references, estimates = signals(samples=1600)
    loss, random = PIT(assignment="attention"), np.random.default_rng(0)
    state = loss.adopt(3)
    weights = [random.normal(0, 0.1, weight.shape) for weight in state.encoder.weights]
    state.encoder.set_weights(weights)
    encoder = keras.Sequential([keras.Input((3, 1600)), keras.layers.Permute((2, 1))])
    for _ in range(3):
        encoder.add(keras.layers.Conv1D(3, 8, 2, "same", use_bias=False))
        encoder.add(keras.layers.GroupNormalization(-1, epsilon=1e-5, center=False, scale=False))
        encoder.add(keras.layers.Activation("silu"))
    encoder.add(keras.layers.Conv1D(3, 8, 2, "same"))
    encoder.set_weights(weights)
    logits = np.einsum("bte,btr->ber", encoder(estimates), encoder(references)) / np.sqrt(1600 / 16)
    expected = np.exp(logits - logsumexp(logits, axis=1, keepdims=True))
    np.testing.assert_allclose(loss.attention_matrix(references, estimates), expected, atol=1e-3)


def test_untrained_attention_finds_the_permutation_of_good_estimates():
    references, estimates = signals(5, samples=8000, noise=0.2)
    attention = PIT(assignment="attention").attention_matrix(references, estimates).numpy()
    np.testing.assert_array_equal(attention.argmax(1), pairwise("mse", references, estimates).argmin(2))


@pytest.mark.parametrize("jit_compile", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("then", ["hungarian", "sinkhorn"])
def test_hand_over_comes_at_its_epoch(then, jit_compile):
    references, estimates = map(tf.constant, signals(6, noise=2))
    loss = PIT("si_sdr", losses.HandOver("attention", then, epoch=2), steps_per_epoch=3)
    loss.adopt(6)

    def with_gradient(loss):
        with tf.GradientTape() as tape:
            tape.watch(estimates)
            value = loss(references, estimates)
        return value, tape.gradient(value, estimates)

    compiled = tf.function(lambda: with_gradient(loss), jit_compile=jit_compile)
    for step, stage in ((5, "attention"), (6, then)):
        at_step(step, loss, 6)
        expected = with_gradient(at_step(step, PIT("si_sdr", stage, steps_per_epoch=3), 6))
        np.testing.assert_allclose(np.append(*compiled()), np.append(*expected), atol=1e-3)


@pytest.mark.parametrize("assignment", [*ASSIGNMENTS, losses.Attention("sparsity")], ids=str)
def test_every_assignment_survives_silent_stereo_in_half_precision(assignment):
    references, estimates = signals(channels=(2,), samples=5)
    references[0], estimates[0], references[1, 1], estimates[1, 0] = 0, 0, 0, 0
    estimates = tf.constant(estimates, tf.bfloat16)
    with tf.GradientTape() as tape:
        tape.watch(estimates)
        value = PIT("si_sdr", assignment)(references, estimates)
    assert value.dtype == tf.float32 and np.isfinite(value)
    assert np.isfinite(tf.cast(tape.gradient(value, estimates), tf.float32)).all()


@pytest.mark.parametrize("assignment", ASSIGNMENTS)
@pytest.mark.parametrize("name", LOSSES)
def test_a_diverged_model_shows_as_nan(name, assignment):
    references, estimates = signals()
    estimates[0, 0, 0] = np.nan
    assert np.isnan(PIT(name, assignment)(references, estimates))


def test_settings_go_through_json_and_back():
    loss = PIT(losses.SNR(20.0), losses.HandOver(losses.Attention("sparsity"), "sinkhorn", 3), 7, None, "mine")
    copy = keras.losses.deserialize(json.loads(json.dumps(keras.losses.serialize(loss))))
    assert (copy.signal_loss, copy.assignment) == (loss.signal_loss, loss.assignment)
    assert (copy.steps_per_epoch, copy.reduction, copy.name) == (7, None, "mine")


@pytest.mark.parametrize("assignment", ["exhaustive", "probabilistic", losses.HandOver(then="exhaustive")], ids=str)
def test_factorial_assignments_refuse_nine_sources(assignment):
    PIT(assignment=assignment).adopt(8)
    with pytest.raises(kerasep.Error, match="hungarian"):
        PIT(assignment=assignment).adopt(9)
    with pytest.raises(kerasep.Error, match="hungarian"):
        PIT(assignment=assignment)(*signals(20))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: PIT("sisdr"), "Did you mean 'si_sdr'"),
        (lambda: PIT(assignment="hungarain"), "Did you mean 'hungarian'"),
        (lambda: PIT(losses.SNR), r"write SNR\(\)"),
        (lambda: PIT(losses.Sinkhorn()), "signal_loss must be one of"),
        (lambda: PIT(steps_per_epoch=0), "steps_per_epoch"),
        (lambda: losses.Probabilistic(0), "gamma"),
        (lambda: losses.Attention("sparse"), "Did you mean 'sparsity'"),
        (lambda: losses.HandOver(then="sink"), "sinkhorn"),
        (lambda: PIT()(np.ones((1, 2, 9)), np.ones((1, 3, 9))), r"\(1, 2, 9\) and \(1, 3, 9\)"),
        (lambda: PIT()(np.ones((2, 9)), np.ones((2, 9))), "batch, sources, samples"),
        (lambda: PIT().attention_matrix(*signals()), "no attention matrix"),
        (lambda: at_step(0, PIT(assignment="attention")).adopt(4), "weights for 3 sources"),
    ],
)
def test_mistakes_are_explained(mistake, message):
    with pytest.raises(kerasep.Error, match=message):
        mistake()


def test_without_the_keys_gradient_the_separator_gets_only_that_of_the_blends():
    references, estimates = (tf.constant(noise(2, 3, 400, seed=seed)) for seed in (1, 2))
    loss = PIT("mse", losses.Attention(through_keys=False))
    state = loss.adopt(3)
    matrix = loss.attention_matrix(references, estimates).numpy()
    with tf.GradientTape() as tape:
        tape.watch(estimates)
        value = loss(references, estimates)
    gradient, *encoders = tape.gradient(value, [estimates, *state.trainable_weights])
    errors = np.einsum("ber,bet->brt", matrix, estimates) - references
    np.testing.assert_allclose(gradient, 2 * np.einsum("ber,brt->bet", matrix, errors) / np.size(errors), atol=1e-7)
    assert all(np.any(each) for each in encoders[:-1])
