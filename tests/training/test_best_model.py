"""Which weights a run hands back, and what it learns when the recipe leaves that open."""

import numpy as np
import pytest

from kerasep import data, losses, models, train
from kerasep.models.loading import parse_gin
from kerasep.models.weights import named_weights
from kerasep.training.progress import SCORE
from kerasep.training.recipe import Recipe
from kerasep.training.request import TrainingRequest
from kerasep.training.run_folder import RunFolder
from kerasep.training.validation import improvements
from tests.signals import noise
from tests.training.runs import flags, rows, weights


def test_the_starting_weights_win_when_fine_tuning_does_harm(tmp_path, capsys):
    assert train.main(flags(tmp_path / "donor", steps=20)) == 0
    ruin = ["Adam.learning_rate = 5.0", "Training.schedule = None"]
    assert train.main([*flags(tmp_path / "run", *ruin, steps=3), f"--init_from={tmp_path / 'donor'}"]) == 0
    start, end = rows(tmp_path / "run")
    assert (start["step"], start[SCORE]) == ("0", rows(tmp_path / "donor")[-1][SCORE])
    assert float(end[SCORE]) < float(start[SCORE])
    np.testing.assert_array_equal(weights(tmp_path / "run"), weights(tmp_path / "donor"))
    assert "The starting weights won" in capsys.readouterr().err


def test_with_use_ema_the_model_is_the_moving_average_and_training_goes_on_from_the_latest(tmp_path):
    assert train.main(flags(tmp_path, "Adam.use_ema = True", "Adam.ema_momentum = 0.75", steps=1)) == 0
    assert train.main(flags(tmp_path, "Adam.use_ema = True", "Adam.ema_momentum = 0.75", steps=2)) == 0
    first, second = (np.load(path)["model/masker/head/bias"] for path in sorted(tmp_path.glob("checkpoints/*.npz")))
    assert float(rows(tmp_path)[1][SCORE]) > float(rows(tmp_path)[0][SCORE])
    assert np.abs(second - first).max() > 1e-3
    saved = named_weights(models.load(tmp_path))["masker/head/bias"].numpy()
    np.testing.assert_allclose(saved, 0.75 * first + 0.25 * second, atol=1e-6)


def loss_and_model(tmp_path, *bindings):
    request = TrainingRequest(["small/tdcn.gin"], ["TDCN.num_repeats = 1", "TDCN.num_blocks = 1", *bindings])
    recipe = Recipe(request, RunFolder(tmp_path, is_chief=False))
    model = recipe.models(None)[0]
    with recipe.config.building():
        return recipe.settings.loss(), model


def teaches_silence(loss):
    talker, leak = noise(800), noise(800, seed=1)
    sources = np.stack([talker, 0 * talker])[None]
    loud, quiet = (float(loss(sources, np.stack([talker, gain * leak])[None])) for gain in (1.0, 0.2))
    return quiet < loud - 3


def test_silent_sources_get_a_loss_that_teaches_silence(tmp_path):
    config = parse_gin(["small/tdcn.gin", "data/variable_sources.gin"])
    with config.building():
        assert teaches_silence(config.training().loss())
    loss, model = loss_and_model(tmp_path, "Mixing.silent_probability = 0.2")
    assert teaches_silence(loss)
    assert model.restore_level is False
    assert not teaches_silence(loss_and_model(tmp_path)[0])


def test_a_model_that_streams_learns_the_level_of_its_sources(tmp_path):
    loss, _ = loss_and_model(tmp_path, "TDCN.causal = True")
    sources = np.stack([noise(800), noise(800, seed=1)])[None]
    assert float(loss(sources, -3 * sources)) > float(loss(sources, sources)) + 20


def test_a_loss_in_quotes_takes_its_bindings(tmp_path):
    loss, _ = loss_and_model(tmp_path, "PIT.signal_loss = 'snr'", "SNR.cap_db = 12.0")
    sources = np.stack([noise(800), noise(800, seed=1)])[None]
    assert float(loss(sources, sources)) == pytest.approx(-12, abs=0.01)


@pytest.mark.parametrize(("bindings", "kept"), [([], True), (["PIT.assignment = 'hungarian'"], False)])
def test_named_sources_are_trained_in_their_order_unless_the_recipe_says_otherwise(tmp_path, bindings, kept):
    loss, _ = loss_and_model(tmp_path, "SOURCE_NAMES = ('speech', 'noise')", *bindings)
    sources = np.stack([noise(800), noise(800, seed=1)])[None]
    assert (float(loss(sources, sources[:, ::-1])) > 0) == kept


@pytest.mark.parametrize("ordered", [False, True])
def test_validation_scores_as_the_keras_metric_does(ordered):
    sources = np.stack([noise(900), 0 * noise(900), 0.3 * noise(900, seed=1)])
    estimates = sources[::-1] + 0.2 * np.stack([noise(900, seed=seed) for seed in (2, 3, 4)]) + 0.5 * sources
    example = data.Example("one", sources.sum(0), sources, 8000)
    expected = losses.SISDRImprovement(ordered)(sources[None], estimates[None])
    assert np.mean(improvements(example, estimates, ordered)) == pytest.approx(float(expected), abs=1e-3)
