import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from kerasep import losses
from kerasep.errors import SettingError
from kerasep.losses.signal import get_signal_loss
from tests.losses.numpy_losses import LOSSES, pairwise, signals, snr, spectral_snr

IN_DECIBELS = ["si_sdr", "snr", "spectral_snr", "clipped_sdr"]


def loss_and_gradient(loss, references, estimates):
    estimates = tf.constant(estimates, tf.float32)
    with tf.GradientTape() as tape:
        tape.watch(estimates)
        value = loss(references, estimates)
    return value.numpy(), tape.gradient(value, estimates).numpy()


@pytest.mark.parametrize("channels", [(), (2,)])
@pytest.mark.parametrize("name", LOSSES)
def test_both_forms_equal_the_definition(name, channels):
    references, estimates = signals(channels=channels)
    expected, loss = pairwise(name, references, estimates), get_signal_loss(name)
    np.testing.assert_allclose(loss.pairwise(references, estimates), expected, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(loss.paired(references, estimates), expected.diagonal(0, 1, 2), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("channels", [(), (2,)])
@pytest.mark.parametrize(("window", "compression", "phase_share", "share"), [(512, 0.3, 0.3, 0), (96, 0.5, 0.8, 0.4)])
def test_the_spectral_loss_equals_its_definition_on_scipys_stft(channels, window, compression, phase_share, share):
    references, estimates = signals(samples=3000, batch=1, channels=channels)
    loss = losses.SpectralSNR(30.0, window, compression, phase_share, share)
    expected = np.array(
        [
            [
                (1 - share) * spectral_snr(r, e, window, compression, phase_share) + share * snr(r, e)
                for e in estimates[0]
            ]
            for r in references[0]
        ]
    )
    np.testing.assert_allclose(loss.pairwise(references, estimates)[0], expected, atol=0.02)
    np.testing.assert_allclose(loss.paired(references, estimates)[0], expected.diagonal(), atol=0.02)


def test_the_spectral_loss_minds_an_error_most_where_the_reference_is_quiet():
    time = np.arange(8000)[None, None]
    tone, other = (np.float32(np.sin(step * time)) for step in (0.3, 1.7))
    louder, whistling = 1.03 * tone, tone + 0.03 * other
    plain, spectral = losses.SNR(None), losses.SpectralSNR(None)
    np.testing.assert_allclose(plain.paired(tone, louder), plain.paired(tone, whistling), atol=0.01)
    assert spectral.paired(tone, whistling) > spectral.paired(tone, louder) + 20


@pytest.mark.parametrize("setting", [{"window_length": 511}, {"compression": 0}, {"waveform_share": 1.5}])
def test_the_spectral_loss_names_a_bad_setting(setting):
    with pytest.raises(SettingError, match=next(iter(setting))):
        losses.SpectralSNR(**setting)


def test_si_sdr_stays_exact_for_very_good_estimates():
    references, estimates = signals(sources=1, noise=2e-3)
    assert float(losses.PIT()(references, estimates)) == pytest.approx(
        pairwise("si_sdr", references, estimates).mean(), abs=0.02
    )


@pytest.mark.parametrize(
    ("loss", "best"),
    [(losses.SNR(), -30), (losses.SNR(20), -20), (losses.SNR(None), -80), (losses.ClippedSDR(27), -27)],
)
def test_a_perfect_estimate_scores_the_cap(loss, best):
    references, _ = signals()
    np.testing.assert_allclose(loss.paired(references, references), best, atol=1e-3)


@pytest.mark.parametrize("name", IN_DECIBELS)
@given(exponent=st.integers(-12, 30))
def test_decibel_losses_ignore_the_common_level(name, exponent):
    references, estimates = signals()
    loss, gain = losses.PIT(name), np.float32(10.0**exponent)
    assert float(loss(gain * references, gain * estimates)) == pytest.approx(
        float(loss(references, estimates)), abs=1e-3
    )


@pytest.mark.parametrize("assignment", ["hungarian", "probabilistic"])
@pytest.mark.parametrize("name", IN_DECIBELS)
@given(gains=st.lists(st.sampled_from([0, 1e-40, 1e-20, 1e-14, 1e-6, 1, 32768, 1e30]), min_size=4, max_size=4))
def test_any_levels_give_finite_losses_and_gradients(name, assignment, gains):
    scaled = np.stack(signals(sources=2)) * np.float32(gains).reshape(2, 1, 2, 1)
    value, gradient = loss_and_gradient(losses.PIT(name, assignment), *scaled)
    assert np.isfinite(value) and np.isfinite(gradient**2).all()


@pytest.mark.parametrize("name", [*LOSSES, "spectral_snr"])
@pytest.mark.parametrize("constant", [0.0, 0.3])
def test_silence_and_offsets_are_finite(name, constant):
    sound, flat = signals()[0], np.full((2, 3, 400), constant, "float32")
    for pair in ((sound, flat), (flat, sound), (flat, flat)):
        value, gradient = loss_and_gradient(losses.PIT(name), *pair)
        assert np.isfinite(value) and np.isfinite(gradient).all()


def test_snr_of_a_silent_reference_is_the_estimates_power_floored_under_the_mixture():
    references, estimates = signals(batch=1)
    references[:, 2] = 0
    mixture_power = np.mean(references.sum(1) ** 2)
    for gain in (1, 0.1, 0):
        expected = 10 * np.log10(np.mean((gain * estimates[0, 2]) ** 2) / mixture_power + 0.01)
        assert float(losses.SNR().paired(references, gain * estimates)[0, 2]) == pytest.approx(expected, abs=1e-3)


def test_the_floor_of_a_silent_reference_can_be_raised():
    references, _ = signals(batch=1)
    references[:, 2] = 0
    assert float(losses.SNR(silence_db=3.0).paired(references, references)[0, 2]) == pytest.approx(-3, abs=1e-3)


def test_si_sdr_ignores_a_silent_reference_and_punishes_a_silent_estimate():
    references, estimates = signals()
    value, gradient = loss_and_gradient(losses.PIT(), 0 * references, estimates)
    assert float(value) == pytest.approx(0, abs=1e-4) and not gradient.any()
    assert float(losses.PIT()(references, 0 * estimates)) == pytest.approx(80, abs=1e-3)


@pytest.mark.parametrize("name", ["si_sdr", "snr", "clipped_sdr", "mse"])
def test_the_matrix_needs_no_tensor_larger_than_the_signals(name):
    signal = tf.TensorSpec((2, 20, 1000))
    graph = tf.function(get_signal_loss(name).pairwise).get_concrete_function(signal, signal).graph
    sizes = [output.shape.num_elements() for operation in graph.get_operations() for output in operation.outputs]
    assert max(sizes) == signal.shape.num_elements()
