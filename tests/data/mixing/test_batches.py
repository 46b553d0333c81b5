import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerasep import audio
from kerasep.data import Mixing, MixtureSet, dynamic_mixtures, fixed_mixtures, training_batches
from kerasep.errors import DataError, SettingError
from tests.data.miniatures import RATE, closeness, hiss, hiss_corpus, write

AUGMENTED = Mixing(shuffle_sources=True, time_shift=0.1, sign_flip_probability=0.5, channel_swap_probability=0.5)
ITEMS = 6


def ramp(item, source):
    """A signal whose every sample says where it is from: item, source, time and channel."""
    return (1 + 2 * item + source) * 2**14 + np.arange(4000)[:, None] * 2.0 + [0, 1]


@pytest.fixture(scope="module")
def ramps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ramps")
    for item in range(ITEMS):
        for name, signal in {
            "s1": ramp(item, 0),
            "s2": ramp(item, 1),
            "mix": ramp(item, 0) + ramp(item, 1) + 7,
        }.items():
            write(folder / name / f"{item}.wav", signal)
    return folder


@pytest.fixture(scope="module")
def hisses(tmp_path_factory):
    return hiss_corpus(tmp_path_factory.mktemp("hisses"))


def batches(path, **options):
    return training_batches(path, **{"sample_rate": RATE, "seconds": 0.25, "batch_size": ITEMS, **options})


@given(number=st.integers(0, 10**9), workers=st.sampled_from([1, 2, 3, 6]), fixed=st.booleans())
def test_shards_of_a_fresh_run_make_up_the_same_batch(hisses, ramps, number, workers, fixed):
    path, mixing = (ramps, AUGMENTED) if fixed else (hisses, Mixing(speeds=(0.9, 1.1), noise=str(hisses)))
    running = batches(path, mixing=mixing)
    before = running.batch(number + 1)
    parts = [batches(path, mixing=mixing).batch(number, (index, workers)) for index in range(workers)]
    for whole, pieces in zip(running.batch(number), zip(*parts, strict=True), strict=True):
        np.testing.assert_array_equal(whole, np.concatenate(pieces))
    assert len({row.tobytes() for row in [*before[0], *running.batch(number)[0]]}) == 2 * ITEMS


def test_seeds_differ(hisses):
    assert not np.allclose(batches(hisses, seed=1).batch(0)[0], batches(hisses, seed=2).batch(0)[0])


def test_an_epoch_visits_each_item_once_with_aligned_windows(ramps):
    mixtures, sources, _ = batches(ramps, channels=2).batch(3)
    assert sorted(sources[:, 0, 0, 0] // 2**14) == list(range(1, 2 * ITEMS, 2))
    assert len(set(sources[:, 0, 0, 0] % 2**14)) > 1
    assert np.all(sources[:, 1] - sources[:, 0] == 2**14)
    np.testing.assert_array_equal(mixtures, sources.sum(axis=1) + 7)


def test_augmentations_of_a_fixed_set(ramps):
    mixtures, sources, _ = batches(ramps, channels=2, mixing=AUGMENTED).batch(0)
    np.testing.assert_array_equal(mixtures, sources.sum(axis=1) + 7)
    first = sources[:, :, 0]
    origins = np.abs(first[..., 0]) // 2**14
    assert sorted(origins.ravel()) == list(range(1, 2 * ITEMS + 1))
    assert np.any(origins[:, 1] - origins[:, 0] != 1)
    assert set(np.sign(first).ravel()) == set(np.diff(np.abs(first)).ravel()) == {-1, 1}
    assert np.all(np.abs(np.diff(sources, axis=2)) == 2)


def test_time_shift_stays_within_its_limit(ramps):
    sources = batches(ramps, channels=2, batch_size=24, mixing=Mixing(time_shift=0.05)).batch(0)[1]
    shifts = np.abs(sources[:, 1, 0, 0] - sources[:, 0, 0, 0] - 2**14) / 2
    assert 200 < shifts.max() <= 400


def test_a_short_item_is_padded(ramps):
    mixtures = batches(ramps, seconds=0.75).batch(0)[0]
    assert mixtures[:, :4000].all() and not mixtures[:, 4000:].any()


@given(start=st.integers(0, 9000), length=st.integers(200, 3000), rate=st.sampled_from([8000, 11025, 16000, 4000]))
def test_a_window_is_a_slice_of_the_whole_at_any_rate(start, length, rate):
    sources = np.stack([hiss(3, seed=1), hiss(3, seed=2)])

    class OneItem(MixtureSet):
        def extent(self, index):
            return sources.shape[1], RATE

        def read(self, index, start, stop):
            return sources[:, start:stop].sum(axis=0), sources[:, start:stop]

    window = OneItem(["one"], num_sources=2, sample_rate=rate).window(0, start, length)
    assert closeness(window.sources[1], audio.resample(sources[1], RATE, rate)[start : start + length]) > 70


def test_data_sets_have_static_shapes_and_resume(hisses, ramps):
    inputs, sources = dynamic_mixtures(hisses, RATE, 3, 0.25, 4, speakers=True).element_spec
    assert (inputs["mixture"].shape, inputs["speakers"].shape, sources.shape) == ((4, 2000), (4, 3), (4, 3, 2000))
    mixture, sources = next(iter(fixed_mixtures(ramps, RATE, seconds=0.25, channels=2)))
    assert (mixture.shape, sources.shape) == ((8, 2000, 2), (8, 2, 2000, 2))
    series = batches(hisses)
    for number, (mixture, _) in enumerate(series.dataset(start=5, shard=(1, 2)).take(2), 5):
        np.testing.assert_array_equal(mixture, series.batch(number)[0][3:])


def test_mistakes_are_raised_before_any_batch(hisses, ramps):
    with pytest.raises(DataError, match="no speaker labels"):
        batches(ramps).dataset(speakers=True)
    with pytest.raises(SettingError, match="batch of 6 cannot be shared by 4"):
        batches(hisses).dataset(shard=(0, 4))
    with pytest.raises(SettingError, match="seconds"):
        batches(hisses, seconds=0)
    with pytest.raises(DataError, match="2 sources in a mixture, and the model has 3"):
        batches(ramps, num_sources=3)


def test_mixing_needs_no_tensorflow(hisses):
    code = (
        "import sys, kerasep.data; kerasep.data.training_batches(sys.argv[1], sample_rate=8000).batch(0);"
        "assert 'tensorflow' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, hisses], check=True)
