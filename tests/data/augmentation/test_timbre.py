import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from kerasep.data.augmentation.timbre import recoloured
from tests.data.miniatures import RATE, closeness, hiss

FLAT = np.zeros(8)


def vowel(pitch, formant):
    pulses = np.zeros(2 * RATE, np.float32)
    pulses[:: RATE // pitch] = 1
    return scipy.signal.lfilter(
        [1], np.poly(0.9 * np.exp([2j * np.pi * formant / RATE, -2j * np.pi * formant / RATE])).real, pulses
    ).astype(np.float32)


@given(samples=st.integers(1, 900), rate=st.sampled_from([250, 8000, 44100]), channels=st.integers(1, 2))
def test_a_flat_equaliser_changes_nothing(samples, rate, channels):
    signals = np.random.default_rng(0).normal(size=(2, samples, channels)).astype(np.float32)
    np.testing.assert_allclose(recoloured(signals, rate, FLAT, 1), signals, atol=1e-5)


def test_the_equaliser_has_its_gains_and_no_delay():
    gains_db, signal = np.array([0, 0, 3, 6, -6, 0, 6, -3]), hiss(20)
    filtered = recoloured(signal[None, :, None], RATE, gains_db, 1)[0, :, 0]
    hertz, cross = scipy.signal.csd(signal, filtered, RATE, nperseg=512)
    response = (cross / scipy.signal.welch(signal, RATE, nperseg=512)[1])[8:-1]
    expected = np.interp(np.log(hertz[8:-1]), np.log(np.geomspace(60, RATE / 2, 8)), gains_db)
    np.testing.assert_allclose(20 * np.log10(np.abs(response)), expected, atol=1)
    assert np.abs(np.angle(response)).max() < 0.05


@pytest.mark.parametrize("shift", [0.8, 1.2])
def test_formants_move_and_the_pitch_stays(shift):
    moved = recoloured(vowel(100, 1500)[None, :, None], RATE, FLAT, shift)[0, :, 0]
    powers = np.abs(np.fft.rfft(moved[:RATE] * np.hanning(RATE))) ** 2
    assert powers.argmax() == pytest.approx(1500 * shift, abs=100)
    assert sum(powers[offset::100].sum() for offset in (0, 1, 99)) > 0.9 * powers.sum()


def test_a_source_and_its_echo_get_the_same_filter_and_silence_stays_silent():
    voice = vowel(125, 900)[:, None]
    dry, wet = recoloured(np.stack([voice, 0.5 * voice]), RATE, np.arange(8), 1.1)
    assert closeness(2 * wet, dry) > 80
    assert not recoloured(np.zeros((1, 500, 1), np.float32), RATE, np.arange(8), 1.1).any()
