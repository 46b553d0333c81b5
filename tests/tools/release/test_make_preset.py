import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kerasep
from kerasep import layers, models
from kerasep.conversion import profiling
from tools.release import make_preset


@pytest.mark.slow
def test_a_preset_is_small_and_its_two_files_agree(tmp_path):
    model = models.MaskingModel(layers.STFTBasis(64), layers.TDCN(1, 3, 128, 512, 0, causal=True), sample_rate=8000)
    model.compile(optimizer="adam", loss=kerasep.losses.PIT("si_sdr"))
    model.optimizer.build(model.trainable_variables)
    model.save(tmp_path / "model.keras")
    preset = tmp_path / "presets" / "tiny"
    preset.mkdir(parents=True)
    (preset / "card.md").write_text("The card")

    assert make_preset.main([str(tmp_path), "tiny", f"--presets={preset.parent}"]) == 0

    assert (preset / "card.md").read_text() == "The card"
    assert all(path.stat().st_size < 0.5 * 4 * model.count_params() for path in preset.iterdir())
    assert not {"FULLY_CONNECTED", "DEQUANTIZE"} & set(profiling.coverage((preset / "model.tflite").read_bytes()).left)
    mixture = np.random.default_rng(0).standard_normal(3000, np.float32)
    separator = kerasep.load(preset / "model.tflite")
    stream = separator.stream()
    expected = models.load(preset)(mixture[None])[0].numpy()
    for actual in (separator.separate(mixture, 8000), np.concatenate([stream.push(mixture), stream.flush()], 1)):
        assert np.linalg.norm(actual - expected) < 1e-3 * np.linalg.norm(expected)
    assert np.linalg.norm(model(mixture[None])[0] - expected) < 1e-2 * np.linalg.norm(expected)


@given(st.integers(0, 2**16), st.floats(0.01, 100), st.floats(1, 500))
def test_rounding_stays_close_whatever_the_largest_weight(seed, scale, outlier):
    weights = np.random.default_rng(seed).uniform(-scale, scale, (64, 64)).astype(np.float32)
    weights[0, 0] = scale * outlier
    rounded = make_preset.rounded(weights)
    assert np.linalg.norm(rounded - weights) < 0.04 * np.linalg.norm(weights)
    np.testing.assert_array_equal(rounded.astype(np.float16), rounded)
    if outlier < 4:
        assert len(np.unique(rounded)) <= 255


def test_rounding_again_changes_nothing_though_the_first_raised_the_weights_level():
    weights = np.full((64, 64), 0.97, np.float32)
    weights[0, :3] = 0.9375, 0.8125, 15.5
    weights *= np.float32(0.999 / np.sqrt(np.mean(weights**2)))
    once = make_preset.rounded(weights)
    assert np.mean(weights**2) < 1 < np.mean(once**2)
    np.testing.assert_array_equal(make_preset.rounded(once), once)


def test_a_name_cannot_be_a_path(capsys):
    assert make_preset.main(["run", "../elsewhere"]) == 1
    assert "lower-case letters" in capsys.readouterr().err


def test_compressing_loses_nothing_and_beats_deflate_alone(tmp_path):
    model = models.MaskingModel(layers.STFTBasis(64), layers.TDCN(1, 3, 128, 512, 0))
    model.set_weights([weight.astype(np.float16) for weight in model.get_weights()])
    model.save(tmp_path / "plain.keras")
    make_preset.compress(tmp_path / "plain.keras", tmp_path / "small.keras")
    for before, after in zip(model.get_weights(), models.load(tmp_path / "small.keras").get_weights(), strict=True):
        np.testing.assert_array_equal(before, after)
    assert (tmp_path / "small.keras").stat().st_size < 0.8 * len(zlib.compress((tmp_path / "plain.keras").read_bytes()))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_compressing_keeps_weights_that_float16_cannot_hold(tmp_path, scale):
    model = models.MaskingModel(layers.STFTBasis(64), layers.TDCN(1, 1, 32, 64, 0))
    model.set_weights([weight * scale for weight in model.get_weights()])
    model.save(tmp_path / "plain.keras")
    make_preset.compress(tmp_path / "plain.keras", tmp_path / "small.keras")
    for before, after in zip(model.get_weights(), models.load(tmp_path / "small.keras").get_weights(), strict=True):
        np.testing.assert_array_equal(before, after)
