import keras
import numpy as np
import pytest

import kerasep
from kerasep import losses, models
from kerasep.losses import PIT
from tests.backend import XLA, array, on_tensorflow
from tests.losses.numpy_losses import signals

SOURCES = signals(3, samples=256, batch=4)[0]
MIXTURES = SOURCES.sum(1)


def network():
    keras.utils.set_random_seed(0)
    layers = keras.layers
    return keras.Sequential(
        [keras.Input((None,)), layers.Reshape((-1, 1)), layers.Conv1D(3, 5, padding="same"), layers.Permute((2, 1))]
    )


def wrapped(assignment, **options):
    model = models.Wrapped(network(), sample_rate=8000, num_sources=3)
    model.compile("adam", PIT("si_sdr", assignment, steps_per_epoch=2), metrics=[losses.SISDRImprovement()], **options)
    return model


def fit(model):
    return model.fit(MIXTURES, SOURCES, batch_size=2, epochs=2, shuffle=False, verbose=0).history


def test_a_plain_model_trains_with_a_stateless_assignment():
    model = network()
    model.compile("adam", PIT(), metrics=[losses.SISDRImprovement()])
    history = fit(model)
    assert history["loss"][1] < history["loss"][0]
    assert history["si_sdr_i"][1] > history["si_sdr_i"][0]


@pytest.mark.parametrize("options", [{}, {"run_eagerly": True}, {"jit_compile": True}], ids=str)
@pytest.mark.parametrize("assignment", ["attention", "sinkhorn"])
def test_a_plain_model_is_refused_an_assignment_with_state(assignment, options):
    model = network()
    model.compile("adam", PIT(assignment=assignment), **options)
    with pytest.raises(kerasep.Error, match="Wrapped"):
        fit(model)


@on_tensorflow
def test_a_loop_of_ones_own_trains_the_encoder():
    import tensorflow as tf

    model, loss, optimizer = network(), PIT(assignment="attention"), keras.optimizers.Adam()
    state = loss.adopt(3)
    weights = model.trainable_weights + state.trainable_weights

    @tf.function
    def step():
        with tf.GradientTape() as tape:
            value = loss(SOURCES, model(MIXTURES))
        optimizer.apply(tape.gradient(value, weights), weights)
        loss.advance()
        return value

    before = state.encoder.get_weights()
    assert step() > step()
    assert int(state.step.numpy()) == 2
    assert not np.array_equal(before[0], state.encoder.get_weights()[0])


@pytest.mark.slow
@pytest.mark.parametrize("jit_compile", XLA)
def test_the_encoder_trains_and_a_saved_model_goes_on_where_it_stopped(jit_compile, tmp_path):
    model = wrapped(losses.HandOver("attention", "sinkhorn", epoch=3), jit_compile=jit_compile)
    before = model.loss_state.encoder.get_weights()
    fit(model)
    for old, new in zip(before, model.loss_state.encoder.get_weights(), strict=True):
        assert np.abs(new - old).max() > 1e-4

    model.save(tmp_path / "model.keras")
    copy = keras.models.load_model(tmp_path / "model.keras")
    assert int(copy.loss_state.step.numpy()) == 4
    np.testing.assert_allclose(fit(copy)["loss"], fit(model)["loss"], rtol=1e-4)

    model.save(tmp_path / "model.keras")
    separator = models.load(tmp_path / "model.keras")
    assert separator.count_params() == network().count_params()
    np.testing.assert_allclose(array(separator(MIXTURES)), array(model(MIXTURES)), atol=1e-5)


@pytest.mark.skipif(keras.config.backend() == "tensorflow", reason="the next test covers it")
@pytest.mark.parametrize("assignment", ["exhaustive", "sinkhorn", "probabilistic", "attention"])
def test_each_assignment_teaches_something(assignment):
    history = fit(wrapped(assignment))
    assert history["si_sdr_i"][1] > history["si_sdr_i"][0]


@on_tensorflow
@pytest.mark.slow
@pytest.mark.parametrize("assignment", ["fixed", "exhaustive", "hungarian", "sinkhorn", "probabilistic", "attention"])
def test_xla_trains_as_the_plain_graph_does(assignment):
    plain, compiled = (wrapped(assignment, jit_compile=jit_compile) for jit_compile in (False, True))
    for model in (plain, compiled):
        model.optimizer.build(model.trainable_variables)  # A step that makes variables is traced twice.
    np.testing.assert_allclose(fit(compiled)["loss"], fit(plain)["loss"], atol=1e-2)
