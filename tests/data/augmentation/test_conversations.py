import numpy as np
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from kerasep import audio
from kerasep.audio.pitch import median_pitch
from kerasep.data import Mixing, training_batches, transforms
from kerasep.data.augmentation import timbre, turns
from tests.conftest import ROOT

RATE = 16000


def scene_of(sources):
    return transforms.Scene(np.float32(sources)[None, ..., None], RATE, levels=np.ones(len(sources)))


def spectrum_db(signal):
    return 10 * np.log10(scipy.signal.welch(signal, RATE, nperseg=64)[1][2:-2])


def test_one_microphone_takes_most_of_the_colour_away_and_keeps_the_levels():
    white = np.random.default_rng(0).normal(size=(3, 3 * RATE)) * [[1], [1], [0]]
    sources = [scipy.signal.lfilter([1, tilt], 1, one) for tilt, one in zip((0.5, -0.5, 0), white, strict=True)]
    spreads = []
    for seed in range(8):
        first, second, silent = (
            scene_of(sources).transformed([transforms.Microphones()], np.random.default_rng(seed)).sources[..., 0]
        )
        np.testing.assert_allclose([first.std(), second.std(), silent.std()], np.std(sources, axis=1), rtol=0.01)
        spreads.append(
            np.std(spectrum_db(first) - spectrum_db(second)) / np.std(np.subtract(*map(spectrum_db, sources[:2])))
        )
    assert min(spreads) < 0.15
    assert max(spreads) < 0.6


@given(st.integers(0, 2**32), st.integers(1, 3), st.sampled_from([40, 20 * RATE]))
def test_those_who_sound_talk_and_mostly_one_at_a_time(seed, count, samples):
    rng = np.random.default_rng(seed)
    conversation = transforms.Conversation(gap_seconds=(-0.3, 1))
    scene = scene_of(rng.normal(size=(3, samples)) * (np.arange(3) < count)[:, None]).transformed([conversation], rng)
    speaking = scene.sources[..., 0] != 0
    assert np.isfinite(scene.sources).all()
    assert not speaking[count:].any()
    if samples > RATE:
        assert speaking.any(axis=1).sum() >= min(count, 2)
        assert np.mean(speaking.sum(axis=0) == 1) > 0.4


def test_expression_moves_the_pitch_of_one_turn_alone():
    voice = audio.resample(*audio.read(ROOT / "kerasep/clips/train/john/04.opus"), RATE)[: 3 * RATE]
    semitones = []
    for seed in range(12):
        heard = np.tile(voice, (1, 1, 2, 1))
        turns.vary_voice(turns.Turn(0, -1, 2.8), np.random.default_rng(seed), heard, RATE)
        np.testing.assert_array_equal(heard[0, 0, len(voice) + RATE // 10 :], voice[RATE // 10 :])
        semitones.append(12 * np.log2(median_pitch(heard[0, 0, : len(voice)], RATE) / median_pitch(voice, RATE)))
    assert -4.5 < min(semitones) < -1.5 < 1.5 < max(semitones) < 5.5


def test_sources_sound_in_the_shares_that_were_asked_for():
    mixing = Mixing(sounding_shares=(0.25, 0, 0.75))
    batches = training_batches(
        ROOT / "kerasep/clips/train", sample_rate=RATE, num_sources=3, seconds=0.5, batch_size=200, mixing=mixing
    )
    mixtures, sources, _ = batches.batch(0)
    patterns, counts = np.unique(sources.any(axis=2), axis=0, return_counts=True)
    assert patterns.tolist() == [[1, 0, 0], [1, 1, 1]]
    assert 35 < counts[0] < 65
    np.testing.assert_allclose(sources.sum(axis=1), mixtures, atol=1e-6)


@given(st.integers(0, 2**32), st.integers(1, 9000), st.sampled_from([1.0, 1.08]))
def test_passing_over_silent_frames_changes_nothing(seed, samples, shift):
    rng = np.random.default_rng(seed)
    signal, gains_db = rng.normal(size=(1, samples, 2)).astype(np.float32), rng.uniform(-6, 6, 8)
    signal[:, slice(*sorted(rng.integers(samples + 1, size=2)))] = 0
    never_silent = timbre.recoloured(signal + np.float32(1e-20), RATE, gains_db, shift)
    np.testing.assert_allclose(timbre.recoloured(signal, RATE, gains_db, shift), never_silent, atol=1e-4)
