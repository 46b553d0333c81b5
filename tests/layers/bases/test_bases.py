import numpy as np
import pytest
import scipy.signal
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import kerasep
from kerasep import layers
from tests.signals import agreement_db, noise


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize(
    ("window", "length", "fft_length"), [("hann", 256, 256), ("sqrt_hann", 40, 64), ("sqrt_hann", 1024, 1024)]
)
def test_the_stft_equals_scipys(window, length, fft_length, training):
    signal = noise(1, 2000, 2)
    real, imaginary = np.split(layers.STFTBasis(length, window=window)(signal, training=training)[0], 2, -1)
    taper = scipy.signal.get_window("hann", length) ** (0.5 if window == "sqrt_hann" else 1)
    _, _, expected = scipy.signal.stft(signal[0].T, window=taper, nperseg=length, nfft=fft_length)
    np.testing.assert_allclose((real + 1j * imaginary).reshape(len(real), -1, 2), expected.T, atol=1e-6)


@given(
    st.integers(4, 70), st.floats(0.1, 0.5), st.sampled_from(["hann", "sqrt_hann"]), st.integers(1, 200), st.booleans()
)
def test_the_stft_reconstructs_any_length(window_length, hop_share, window, samples, training):
    basis = layers.STFTBasis(window_length, max(1, int(window_length * hop_share)), window)
    signal = noise(2, samples, 1 + samples % 2)
    assert agreement_db(signal, basis.decode(basis(signal, training=training), samples, training)) > 100


@pytest.mark.parametrize(("compression", "expected"), [(0.25, lambda m: m**0.25), (0.3, lambda m: m**0.3), (1.0, abs)])
def test_features_are_compressed_magnitudes(compression, expected):
    basis = layers.STFTBasis(16, compression=compression)
    coefficients = basis(noise(1, 64, 1))
    magnitudes = np.hypot(*np.split(coefficients, 2, -1))
    np.testing.assert_allclose(basis.features(coefficients), expected(magnitudes), rtol=1e-4)


@pytest.mark.parametrize("pad_edges", [True, False])
def test_the_learned_basis_is_a_convolution_and_its_transpose(pad_edges):
    basis = layers.LearnedBasis(5, 6, 2, activation="linear", pad_edges=pad_edges)
    signal = noise(1, 21, 2)
    coefficients = basis(signal)
    lead = 4 if pad_edges else 0
    padded = np.pad(signal[0], ((lead, 6), (0, 0)))
    expected = np.zeros_like(padded)
    for frame, values in enumerate(coefficients[0].numpy()):
        window = slice(2 * frame, 2 * frame + 6)
        np.testing.assert_allclose(values, np.einsum("tc,tcf->f", padded[window], basis.analysis.numpy()), atol=1e-6)
        expected[window] += basis.synthesis.numpy() @ values
    assert agreement_db(expected[lead : lead + 21], basis.decode(coefficients, 21)[0]) > 100


def test_sorting_orders_the_filters_and_keeps_the_round_trip():
    basis = layers.LearnedBasis(16, 20)
    signal = noise(1, 200, 2)
    before = basis.decode(basis(signal), 200)
    basis.sort_filters()
    assert np.all(np.diff(basis.frequency_responses().argmax(axis=1)) >= 0)
    assert agreement_db(before, basis.decode(basis(signal), 200)) > 100


@pytest.mark.parametrize("samples", [1, 37, 400])
def test_the_strong_basis_keeps_the_length(samples):
    basis = layers.StrongBasis(16, 4, num_scales=3, stft_length=32)
    assert basis.decode(basis(tf.constant(noise(1, samples, 2))), samples).shape == (1, samples, 2)


@pytest.mark.parametrize("arguments", [{"hop_length": 600}, {"hop_length": 512}, {"window": "box"}, {"compression": 0}])
def test_bad_settings_are_refused(arguments):
    with pytest.raises(kerasep.Error):
        layers.STFTBasis(512, **arguments)
