from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import kerasep
from kerasep import layers, models
from kerasep.errors import ModelError, SettingError
from tests.signals import agreement_db, noise

BINS = 33


def as_complex(coefficients):
    real, imaginary = np.split(np.asarray(coefficients), 2, -1)
    return real + 1j * imaginary


def planes(basis, signal):
    return basis.features(basis(signal[None, :, None].astype("float32"))).numpy()[0].reshape(-1, 5, BINS)


@given(hop=st.sampled_from([16, 24, 32]), detuning=st.floats(-0.45, 0.45), phase=st.floats(0, 6))
def test_features_give_a_tones_distance_from_the_bins_centre_at_any_phase(hop, detuning, phase):
    basis = layers.ComplexSTFTBasis(window_length=64, hop_length=hop, window="hann")
    found = planes(basis, np.cos(2 * np.pi * (10 + detuning) * np.arange(800) / 64 + phase))[6:-6, :, 10]
    assert np.arctan2(found[:, 2], found[:, 1]) == pytest.approx(2 * np.pi * detuning * hop / 64, abs=0.01)
    assert np.ptp(found, axis=0).max() < 0.02


def test_features_give_a_clicks_place_in_its_frame():
    # The third frame starts at sample 32.
    found = planes(layers.ComplexSTFTBasis(window_length=64), np.eye(200)[32 + 20])[2, :, 1:]
    assert np.arctan2(found[4], found[3]) == pytest.approx(-2 * np.pi * 20 / 64, abs=1e-3)


@given(hop=st.sampled_from([16, 24, 32]), channels=st.integers(1, 2))
def test_masks_are_a_complex_filter_along_time(hop, channels):
    basis = layers.ComplexSTFTBasis(2, 1, window_length=64, hop_length=hop)
    coefficients = basis(noise(1, 300, channels))
    spectrum = as_complex(coefficients)[0]
    masks = noise(1, 2, len(spectrum), 8 * BINS * channels)
    taps = np.moveaxis(as_complex(masks[0].reshape(2, len(spectrum), 4, -1)), 2, 0)
    padded, bins = np.pad(spectrum, ((2, 1), (0, 0))), np.arange(BINS).repeat(channels)
    expected = 0.5 * spectrum + 0.3 * sum(
        tap * padded[2 + shift :][: len(spectrum)] * np.exp(-2j * np.pi * shift * hop * bins / 64)
        for tap, shift in zip(taps, (0, -2, -1, 1), strict=True)
    )
    np.testing.assert_allclose(as_complex(basis.apply_masks(coefficients, tf.constant(masks)))[0], expected, atol=1e-5)


def test_a_mask_can_turn_the_phase():
    basis, signal = layers.ComplexSTFTBasis(0, 0, window_length=64), np.sin(0.9 * np.arange(640, dtype="float32"))
    coefficients = basis(signal[None, :, None])
    masks = np.tile(np.repeat([-0.5 / 0.3, -1 / 0.3], BINS).astype("float32"), (1, 1, coefficients.shape[1], 1))
    turned = basis.decode_sources(basis.apply_masks(coefficients, tf.constant(masks)), 640).numpy().ravel()
    assert agreement_db(scipy.signal.hilbert(signal).imag[100:-100], turned[100:-100]) > 30


@pytest.mark.parametrize(("window", "hop", "channels"), [(256, 64, 2), (512, 256, 1), (1024, 512, 1), (2048, 1024, 1)])
@pytest.mark.parametrize("kind", [layers.ComplexSTFTBasis, layers.STFTBasis])
def test_its_factored_transform_is_the_fft_and_reconstructs(kind, window, hop, channels):
    basis, signal = kind(window_length=window, hop_length=hop), noise(2, 3001, channels)
    coefficients = tf.function(basis, input_signature=[tf.TensorSpec([None, None, channels])])(signal)
    assert agreement_db(basis(signal, training=True), coefficients) > 110
    assert agreement_db(signal, basis.decode(coefficients, 3001)) > 110
    changed = coefficients * noise(*coefficients.shape)
    assert agreement_db(basis.decode(changed, 3001, training=True), basis.decode(changed, 3001)) > 110


def test_a_stream_sees_features_of_about_the_size_that_a_whole_clip_gives():
    speech = kerasep.audio.read(Path(kerasep.__file__).parent / "clips" / "example.flac")[0][None]
    offline, causal = causal_model(1), causal_model(0)
    whole, running = (np.std(m.features(m.basis(m.normalized(speech[..., 0])[0]))) for m in (offline, causal))
    assert running == pytest.approx(whole, rel=0.3)


def causal_model(future_frames, **kwargs):
    masker = layers.TDCN(1, 2, 4, 6, 0, lookahead=1, mask_activation="linear")
    return models.MaskingModel(layers.ComplexSTFTBasis(1, future_frames, window_length=64), masker, **kwargs)


def test_without_future_frames_it_streams():
    model, mixture = causal_model(0), noise(1000)
    stream = kerasep.load(model).stream()
    assert agreement_db(model(mixture[None])[0], np.concatenate([stream.push(mixture), stream.flush()], 1)) > 80


@pytest.mark.parametrize(("frames", "offset", "remedy"), [(1, False, "future_frames=0"), (0, True, "remove_offset")])
def test_what_keeps_it_from_streaming_is_named(frames, offset, remedy):
    with pytest.raises(ModelError, match=remedy):
        causal_model(frames, remove_offset=offset).streaming()


def test_it_needs_linear_masks():
    with pytest.raises(SettingError, match=r"TDCN\.mask_activation = 'linear'"):
        models.MaskingModel(layers.ComplexSTFTBasis(), layers.TDCN(1, 1))


def test_a_clustering_model_refuses_it():
    with pytest.raises(SettingError, match="takes STFTBasis"):
        models.AttractorNetwork(basis=layers.ComplexSTFTBasis(), masker=layers.TDCN(1, 1))
