import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerasep.errors import AudioError, ModelError, SettingError
from kerasep.runtime import Separator
from kerasep.runtime.stages.pipeline import Pipeline
from kerasep.runtime.stages.recording import Recording
from tests.runtime.doubles import RATE, BandSplitter, ClusteringSplitter, band, snr, two_bands


def separate(audio, rate=RATE, **model):
    return Separator(BandSplitter(**model)).separate(audio, rate)


def test_a_clip_of_30_s_reaches_the_model_whole_and_untouched():
    mixture = two_bands(30).sum(axis=0)
    np.testing.assert_array_equal(separate(mixture), BandSplitter().split(mixture[None]))


@given(
    st.sampled_from([0, 1, 2, 5, 100, 4001]),
    st.sampled_from([(), (1,), (2,), (3,), (8,)]),
    st.sampled_from([4000, 8000, 11025, 44100, 192000]),
    st.sampled_from([1, 2]),
    st.sampled_from([None, 1000]),
)
def test_any_shape_comes_back_and_nothing_is_lost(samples, channels, rate, model_channels, fixed):
    audio = np.random.default_rng(0).normal(size=(samples, *channels))
    sources = separate(audio, rate, channels=model_channels, samples=fixed)
    assert (sources.shape, sources.dtype) == ((2, *audio.shape), np.float32)
    np.testing.assert_allclose(sources.sum(axis=0), audio, atol=5e-3)


@pytest.mark.parametrize("rate", [11025, 16000, 44100, 192000])
def test_sources_line_up_at_any_rate(rate):
    sources = two_bands(rate=rate)
    assert snr(sources, separate(sources.sum(axis=0), rate)) > 40


def test_what_lies_above_the_band_goes_to_the_source_that_is_speaking():
    first = np.concatenate([band(100, 800, 1, 48000) + band(9000, 12000, 1, 48000), np.zeros(48000)])
    second = np.concatenate([np.zeros(48000), band(1200, 20000, 1, 48000)])
    assert snr([first, second], separate(first + second, 48000)) > 30


@pytest.mark.parametrize(
    "gains",
    [
        *([[1, 1], [1, 1]], [[1, -1], [1, -1]], [[1, 1], [1, -1]], [[1, 0], [0, 1]], [[0, 1], [0, 1]]),
        *([[0.9, 0.3], [0.2, 0.8]], np.random.default_rng(0).normal(size=(2, 8))),
    ],
)
def test_each_source_keeps_its_place_among_the_channels(gains):
    images = two_bands()[:, :, None] * np.array(gains)[:, None]
    assert snr(images, separate(images.sum(axis=0))) > 30


def test_spaced_microphones():
    low, high = two_bands()
    images = np.stack([np.stack([low, np.roll(low, 9)], 1), np.stack([np.roll(high, 4), high], 1)])
    assert snr(images, separate(images.sum(axis=0))) > 30


def test_a_stereo_model_takes_mono():
    sources = two_bands()
    assert snr(sources, separate(sources.sum(axis=0), channels=2)) > 40


@pytest.mark.parametrize("level", [1e-25, 1e-6, 32768, 1e25])
def test_any_level_comes_back(level):
    images = level * two_bands(rate=16000)[:, :, None] * np.array([[1, 0.2], [0.3, 1]])[:, None]
    assert snr(images, separate(images.sum(axis=0), 16000)) > 30


def test_an_offset_does_not_reach_the_model():
    sources = two_bands()
    assert snr(sources, separate(sources.sum(axis=0) + 0.5)) > 40


@pytest.mark.parametrize(("seconds", "channels"), [(1, 2), (35, 1)])
def test_silence_stays_silent(seconds, channels):
    assert not separate(np.zeros((seconds * 11025, channels)), 11025).any()


@pytest.mark.parametrize("model", [{"fickle": True}, {"names": ("low", "high")}, {"samples": 9000, "fickle": True}])
def test_long_signals_join_without_a_seam(model):
    sources = two_bands(47.3)
    separated = separate(sources.sum(axis=0), **model)
    assert max(snr(sources, separated), snr(sources[::-1], separated) if "fickle" in model else 0) > 30


def test_order_survives_pauses_and_solos_that_span_whole_pieces():
    sources = np.zeros((2, 150 * RATE), np.float32)
    for source, start, seconds in [(0, 0, 8), (1, 0, 8), (1, 27, 10), (0, 45, 8), (0, 74, 20), (1, 115, 35)]:
        low, high = [(100, 800), (1200, 3000)][source]
        sources[source, start * RATE : (start + seconds) * RATE] = band(low, high, seconds)
    separated = separate(sources.sum(axis=0), fickle=True)
    assert max(snr(sources, separated), snr(sources[::-1], separated)) > 30


@pytest.mark.slow
def test_memory_does_not_grow_with_length():
    block = two_bands(10, 2 * RATE).sum(axis=0)[:, None]

    def peak(count):
        recording = Recording("long", 2 * RATE, 1, 0, lambda: iter([block] * count))
        tracemalloc.start()
        samples = sum(map(len, Pipeline(BandSplitter()).separate(recording)))
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert samples == count * len(block)
        return highest

    assert peak(60) < 1.25 * peak(18)


def test_a_clustering_model_goes_twice_through_a_long_signal():
    sources, backend = two_bands(50), ClusteringSplitter(fickle=True)
    separated = Separator(backend).separate(sources.sum(axis=0), RATE)
    assert max(snr(sources, separated), snr(sources[::-1], separated)) > 30
    assert max(shape[1] for shape in backend.inputs) < 30 * RATE


def test_centroids_carry_the_order_to_another_recording():
    sources, separator = two_bands(), Separator(ClusteringSplitter())
    centroids = separator.centroids(two_bands(3, 16000).sum(axis=0), 16000)
    assert snr(sources, separator.separate(sources.sum(axis=0), RATE, centroids)) > 40
    assert snr(sources[::-1], separator.separate(sources.sum(axis=0), RATE, centroids[::-1])) > 40
    with pytest.raises(SettingError, match=r"shape \(2, 2\)"):
        separator.separate(sources[0], RATE, np.zeros((3, 2)))
    with pytest.raises(ModelError, match="no centroids"):
        Separator(BandSplitter()).centroids(sources[0], RATE)


@pytest.mark.parametrize(
    ("audio", "rate", "cause"),
    [
        (np.zeros((2, 8000)), RATE, "Transpose"),
        (np.zeros((1, 10, 1)), RATE, "shape"),
        ([0.0, np.nan], RATE, "NaN"),
        ("talk.wav", RATE, "real numbers"),
        (np.zeros(9), 0, "sample rate"),
        (np.zeros(9), 44.1, "sample rate"),
        (np.zeros(9), 16, "too low"),
    ],
)
def test_mistakes_are_explained(audio, rate, cause):
    with pytest.raises(AudioError, match=cause):
        separate(audio, rate)
