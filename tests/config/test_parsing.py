import pickle
import subprocess
import sys

import gin
import keras
import pytest

import kerasep
from kerasep import models
from kerasep.config import optimizers, schedules
from kerasep.config.parsing import GIN_FOLDER
from kerasep.models.loading import parse_gin
from tests.tiny import tiny_gin

ADD_ONS = {
    "data": "papers/wavesplit.gin",
    "ablations": "papers/wavesplit.gin",
    "assignments": "small/attention_pit.gin",
}


@pytest.mark.parametrize("folder", ["small", "papers", "presets", "gpu", *ADD_ONS])
def test_every_packaged_file_parses(folder):
    paths = sorted((GIN_FOLDER / folder).glob("*.gin"))
    assert paths
    for path in paths:
        config = parse_gin([*([ADD_ONS[folder]] if folder in ADD_ONS else []), f"{folder}/{path.name}"])
        settings = config.training()
        with config.building():
            assert settings.optimizer().learning_rate > 0
            assert settings.loss is None or settings.loss().name


@pytest.mark.parametrize(
    ("binding", "message"),
    [
        ("TDNC.num_repeats = 2", "Did you mean 'TDCN'"),
        ("TDCN.num_repeat = 2", "Did you mean 'num_repeats'"),
        ("TDCN.mask_activaton = 'relu'", "Did you mean 'mask_activation'"),
        ("MASKER = @DPRN()", "Did you mean 'DPRNN'"),
        ("NUM_SOURCE = 3", "Did you mean 'NUM_SOURCES'"),
        ("batch_size = 3", r"Training\.batch_size"),
        ("TDCN.num_repeats = %DEPTH", "%DEPTH has no value"),
        ("TDCN.norm = 'globl'", "Did you mean 'global'"),
        ("TDCN.norm = global", "quotes"),
        ("TDCN.num_repeats = (2", "TDCN.num_repeats"),
        ("TDCN.num_repeats = 'two'", "small/tdcn.gin"),
        ("include 'models/sftf.gin'", "Did you mean 'models/stft.gin'"),
        ("MASKER = @TDCN", "must be a Masker"),
    ],
)
def test_a_mistake_is_one_line_with_the_remedy(binding, message):
    files, bindings = tiny_gin("tdcn")
    with pytest.raises(kerasep.Error, match=message) as caught:
        models.from_gin(files, [*bindings, binding])
    assert "\n" not in str(caught.value)


def test_a_mistake_in_a_file_names_its_line(tmp_path):
    (tmp_path / "mine.gin").write_text("include 'small/tdcn.gin'\n\nTDCN.hiden_size = 3\n")
    with pytest.raises(kerasep.Error, match=r"mine\.gin, line 3.*hidden_size"):
        parse_gin(tmp_path / "mine.gin")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "batch.gin").write_bytes("Training.batch_size = 6  # sechs Stück\r\n".encode(encoding))
    (tmp_path / "mine.gin").write_bytes("include 'small\\tdcn.gin'\r\ninclude 'parts\\batch.gin'\r\n".encode(encoding))
    assert parse_gin(tmp_path / "mine.gin").training().batch_size == 6


def test_a_file_that_includes_itself_is_refused(tmp_path):
    (tmp_path / "loop.gin").write_text("include 'loop.gin'\n")
    with pytest.raises(kerasep.Error, match="includes itself"):
        parse_gin(tmp_path / "loop.gin")


def test_the_users_gin_state_is_left_alone_and_their_configurables_can_be_named():
    @gin.configurable(module="their_project")
    def their_width(value=1):
        return value

    gin.parse_config("their_width.value = 7")
    try:
        before = gin.config_str()
        files, bindings = tiny_gin("tdcn")
        model = models.from_gin(files, [*bindings, "TDCN.hidden_size = @their_width()", "their_width.value = 5"])
        assert model.masker.hidden_size == 5
        assert (gin.config_str(), their_width()) == (before, 7)
        with pytest.raises(ValueError, match="No configurable"):
            gin.parse_config("TDCN.num_repeats = 1")
    finally:
        gin.clear_config()


def test_importing_kerasep_does_not_import_tensorflow():
    code = "import sys, kerasep, kerasep.train, kerasep.export, kerasep.evaluate; kerasep.load"
    code += "; print('tensorflow' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize(
    ("schedule", "position", "factor"),
    [
        (schedules.LinearDecay(10), (4, 0.0, []), 0.5),
        (schedules.LinearDecay(10, hold=0.5), (99, 0.75, []), 0.5),
        (schedules.ExponentialDecay(2000, 0.95), (4000, 0, []), 0.9025),
        (schedules.PiecewiseConstant((10, 50), (1, 0.5, 0.1)), (50, 0, []), 0.1),
        (schedules.ReduceOnPlateau(2), (0, 0, [1, 2, 2, 1, 3, 2]), 0.5),
        (schedules.ReduceOnPlateau(2), (0, 0, [3, 2, 2, 1, 1, 2]), 0.25),
    ],
)
def test_schedules(schedule, position, factor):
    assert schedule.factor(schedules.Position(*position)) == pytest.approx(factor)


@pytest.mark.parametrize("optimizer", optimizers.ALL)
def test_keras_can_load_every_optimiser_that_a_gin_file_can_name(optimizer):
    assert type(keras.optimizers.deserialize(keras.optimizers.serialize(optimizer()))) is optimizer


def test_a_users_transform_takes_its_bindings_to_a_worker(tmp_path):
    (tmp_path / "scaling.py").write_text(
        "import gin\n@gin.configurable\ndef scaled(scene, rng, by=1): return scene * by"
    )
    text = "import scaling\nMixing.transforms = [@scaled, @LowPass()]\nscaled.by = %BY\nBY = 3\n"
    (tmp_path / "mine.gin").write_text(text)
    transforms = parse_gin(["small/tdcn.gin", tmp_path / "mine.gin"]).training().mixing.transforms
    assert pickle.loads(pickle.dumps(transforms))[0](2, None) == 6
