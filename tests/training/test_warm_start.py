import keras
import numpy as np
import pytest

from kerasep import models
from kerasep.config import Training
from kerasep.errors import TrainingError
from kerasep.training.warm_start import warm_start
from tests.signals import agreement_db, noise
from tests.tiny import tiny_model


def band_model(*bindings, seed=0):
    keras.utils.set_random_seed(seed)
    sizes = ["num_repeats = 2", "num_blocks = 1", "band_size = 4", "bottleneck_size = 8", "memory_heads = 0"]
    return models.from_gin(["models/band_tdcn.gin"], [*(f"BandTDCN.{size}" for size in sizes), *bindings])


def reading(past, future):
    return f"ComplexSTFTBasis.past_frames = {past}", f"ComplexSTFTBasis.future_frames = {future}"


def test_filters_that_become_causal_keep_their_taps_places_in_time():
    donor, model = tiny_model("tdcn"), tiny_model("causal_tdcn")
    warm_start(model, donor, Training())
    (centred, before), (still_centred, causal) = (
        [block.conv.kernel.numpy() for block in each.masker.blocks[:2]] for each in (donor, model)
    )
    np.testing.assert_array_equal(still_centred, centred)
    np.testing.assert_array_equal(causal, [0 * before[0], before[0], before[1] + before[2]])


def test_a_grid_that_becomes_causal_is_unchanged_if_it_never_used_the_future():
    donor, model = band_model(), band_model("BandTDCN.causal = True", seed=1)
    for block in donor.masker.along:
        block.widen.kernel.assign(block.widen.kernel * np.repeat([1.0, 1.0, 0.0], 4)[:, None])
    warm_start(model, donor, Training())
    grid = np.random.default_rng(0).normal(size=(1, 12, 3, 4)).astype(np.float32)
    for part in ("along", "across"):
        for old, new in zip(getattr(donor.masker, part), getattr(model.masker, part), strict=True):
            np.testing.assert_allclose(new(grid), old(grid), atol=1e-5)


@pytest.mark.parametrize("bands", ["((4, 12), (209, 1))", "None"])
def test_a_filter_that_reads_more_frames_starts_with_the_same_output_and_can_drop_them_again(bands):
    donor, longer, shorter = (
        band_model(f"BandTDCN.bands = {bands}", *reading(*frames), seed=seed)
        for seed, frames in enumerate([(1, 0), (2, 1), (1, 0)])
    )
    warm_start(longer, donor, Training())
    warm_start(shorter, longer, Training())
    mixture = noise(3000)[None]
    assert agreement_db(donor(mixture), longer(mixture)) > 90
    assert agreement_db(donor(mixture), shorter(mixture)) > 90


@pytest.mark.parametrize(
    "make_donor", [band_model, lambda: tiny_model("tdcn", bindings=["TDCN.bottleneck_size = 9"])], ids=["kind", "size"]
)
def test_a_model_that_takes_next_to_nothing_is_refused(make_donor):
    with pytest.raises(TrainingError, match=r"do not fit this model: only \d+ of"):
        warm_start(tiny_model("tdcn"), make_donor(), Training())


def test_a_deeper_model_takes_all_of_a_shallow_one():
    donor, model = tiny_model("tdcn"), tiny_model("tdcn", bindings=["TDCN.num_repeats = 12"])
    donor.set_weights([weight + 1 for weight in donor.get_weights()])
    warm_start(model, donor, Training())
    np.testing.assert_array_equal(model.masker.blocks[3].conv.kernel, donor.masker.blocks[3].conv.kernel)


def test_frames_and_sources_can_change_at_once():
    donor, model = band_model(*reading(1, 0)), band_model(*reading(1, 1), "NUM_SOURCES = 3", seed=1)
    warm_start(model, donor, Training())
    features = np.random.default_rng(0).normal(size=(1, 9, 5 * 257)).astype(np.float32)
    old, new = donor.masker(features), model.masker(features)
    np.testing.assert_allclose(new[:, :2, :, : 4 * 257], old, atol=1e-5)
    np.testing.assert_array_equal(new[:, :2, :, 4 * 257 :], 0)
