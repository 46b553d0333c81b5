"""Recipes and runs that start from a preset go on working after its design has changed."""

import numpy as np
import pytest

from kerasep import models, preset_files, train
from kerasep.models.weights import named_weights
from kerasep.training.warm_start import best_donor, load_donors
from tests.tiny import tiny_model
from tests.training.runs import QUICK, checkpoints


@pytest.fixture
def preset(tmp_path, monkeypatch):
    monkeypatch.setattr(preset_files, "_ROOT", tmp_path / "presets")
    (folder := tmp_path / "presets" / "mine").mkdir(parents=True)
    tiny_model("tdcn").save(folder / "model.keras")
    return folder


def change_design(preset):
    (preset / "model.keras").rename(preset / "earlier-1.keras")
    tiny_model("attractor_cnn").save(preset / "model.keras")


def test_each_model_starts_from_the_design_that_fits_it(preset):
    change_design(preset)
    present, earlier = donors = load_donors("mine")
    assert best_donor(donors, tiny_model("causal_tdcn")) is earlier
    assert best_donor(donors, tiny_model("attractor_cnn")) is present
    assert len(load_donors(str(preset / "model.keras"))) == 1


@pytest.mark.slow
def test_a_fine_tuning_run_resumes_in_the_design_that_it_began_with(preset, tmp_path):
    flags = ["--init_from=mine", f"--model_dir={tmp_path / 'run'}", *(f"--gin_param={one}" for one in QUICK)]
    assert train.main([*flags, "--max_steps=1"]) == 0
    change_design(preset)
    assert train.main([*flags, "--max_steps=2"]) == 0
    assert checkpoints(tmp_path / "run") == [1, 2]
    assert type(models.load(tmp_path / "run").masker).__name__ == "TDCN"


@pytest.mark.parametrize("name", ["speech2", "speech2-stream", "speech3", "speech-noise"])
def test_a_presets_released_recipe_finds_all_its_weights(name):
    model = models.from_gin(f"presets/{name}.gin")
    offered = named_weights(best_donor(load_donors(name), model))
    assert {name: np.shape(one) for name, one in named_weights(model).items()} == {
        name: np.shape(one) for name, one in offered.items()
    }
