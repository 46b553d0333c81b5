import pytest

from kerasep import models
from kerasep.catalogue import preset_files
from kerasep.config.parsing import GIN_FOLDER
from kerasep.models.loading import parse_gin
from kerasep.training.experiment import architecture_of


def test_each_preset_has_one_recipe():
    assert sorted(path.name for path in (GIN_FOLDER / "presets").iterdir()) == sorted(
        f"{name}.gin" for name in preset_files.names()
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", preset_files.names())
def test_a_recipe_builds_exactly_the_shipped_architecture(name):
    shipped = models.from_preset(name)
    # The corpus gives the number of speakers, and the warm-up is over by the end of training.
    count = getattr(shipped, "num_speakers", None)
    as_trained = [] if count is None else [f"{type(shipped).__name__}.num_speakers = {count}"]
    built = models.from_gin(f"presets/{name}.gin", [*as_trained, "Wavesplit.clean_centroids = False"])
    assert architecture_of(built.get_config()) == architecture_of(shipped.get_config())


@pytest.mark.parametrize("name", ["speech2", "speech-noise"])
def test_a_gpu_recipe_goes_on_from_its_preset_and_anneals_by_the_clock(name):
    settings = parse_gin(f"gpu/more_{name}.gin").training()
    assert (settings.init_from, settings.precision, settings.max_steps) == (name, "mixed_bfloat16", None)
    assert settings.schedule.final == 0
