"""A model that streams gets over whatever came before."""

import json
import zipfile

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import kerasep
from kerasep import layers, models
from kerasep.layers import streaming
from tests.signals import agreement_db, noise
from tests.tiny import tiny_model

PASTS = {
    "silence": np.zeros(3200),
    "a bang": np.r_[noise(3100), 1e4 * noise(100)],
    "60 dB more": 1000 * noise(3200),
    "60 dB less": noise(3200) / 1000,
    "an offset": noise(3200) + 5,
}


@pytest.fixture(scope="module")
def causal():
    return tiny_model("causal_tdcn", bindings=["MaskingModel.level_seconds = 0.1"])


@pytest.mark.parametrize("past", PASTS)
def test_the_small_recipe_soon_gives_what_a_new_stream_gives(causal, past):
    present = noise(8000, seed=1)
    fresh, after = (causal(np.float32(signal)[None])[0] for signal in (present, np.r_[PASTS[past], present]))
    assert agreement_db(fresh[:, -1000:], after[:, -1000:]) > 80


@given(frames=st.integers(1, 600), length=st.integers(1, 700))
def test_a_recent_sum_reaches_exactly_so_far_back(frames, length):
    click = np.eye(length, 1, dtype="float32")[None]
    weights = np.ravel(streaming.recent_sum(click, frames))
    assert (weights > 0.1).tolist() == (weights != 0).tolist() == (np.arange(length) < frames).tolist()


def test_the_recent_norm_is_each_frames_own_where_all_frames_are_alike():
    frames = np.tile(noise(1, 1, 6), (1, 20, 1))
    np.testing.assert_allclose(layers.RecentNorm(7)(frames)[0], scipy.stats.zscore(frames[0], -1), atol=1e-3)


@pytest.mark.parametrize("channels", [1, 2])
def test_an_offset_changes_nothing_but_the_last_source(channels):
    settings = {"consistency": "plain", "remove_offset": "recent", "channels": channels, "level_seconds": 0.01}
    model = models.MaskingModel(layers.STFTBasis(64), layers.TDCN(1, 1, 4, 4, norm="frame", causal=True), **settings)
    mixture, offset = noise(1, *model.signal_shape(10000)), np.float32([0.5, -0.3][:channels])
    change = np.asarray(model(mixture + offset) - model(mixture))[0, :, 9000:-300]
    np.testing.assert_allclose(change[0], 0, atol=1e-4)
    np.testing.assert_allclose(change[1] - offset, 0, atol=1e-4)


def test_a_model_from_before_level_seconds_keeps_the_level_of_all_its_past(causal, tmp_path):
    causal.save(tmp_path / "new.keras")
    with zipfile.ZipFile(tmp_path / "new.keras") as new, zipfile.ZipFile(tmp_path / "old.keras", "w") as old:
        stored = json.loads(new.read("config.json"))
        del stored["config"]["level_seconds"]
        for name in new.namelist():
            old.writestr(name, json.dumps(stored) if name == "config.json" else new.read(name))
    assert [models.load(tmp_path / f"{name}.keras").level_seconds for name in ("old", "new")] == [None, 0.1]


def test_a_recent_offset_needs_an_stft():
    with pytest.raises(kerasep.Error, match="STFT"):
        models.MaskingModel(layers.LearnedBasis(4), layers.TDCN(1, 1, 4, 4), remove_offset="recent")
