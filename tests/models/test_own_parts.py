"""A user's own classes and functions, in gin files and in saved models."""

import sys
import textwrap

import gin
import keras
import numpy as np
import pytest
import soundfile
import tensorflow as tf

import kerasep
from kerasep import export, layers, losses, models, train
from kerasep.__main__ import main
from kerasep.models.loading import parse_gin
from tests.signals import agreement_db, noise
from tests.training.runs import QUICK

MODULE = """
import gin, keras, kerasep.layers
from helper_of_{name} import ACTIVATION

@gin.configurable
{registration}
class Shallow(kerasep.layers.Masker):
    def __init__(self, width={width}, **kwargs):
        super().__init__(**kwargs)
        self.width, self.dense = width, keras.layers.Dense(width, activation=ACTIVATION)

    def hidden(self, features):
        return self.dense(features)

@gin.configurable
class Plain(keras.layers.Layer):
    def __init__(self, gain=1.0, **kwargs):
        super().__init__(**kwargs)
        self.gain = gain

    def call(self, mixture):
        return keras.ops.stack([self.gain * mixture, mixture], 1)

@gin.configurable
def power_error(references, estimates, power=2.0):
    return keras.ops.mean(keras.ops.abs(references - estimates) ** power, -1)
"""
GIN = "import {name}\ninclude 'small/tdcn.gin'\nWINDOW_MS = 2\nMASKER = @{name}.Shallow()\n"


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Writes a module with a gin file beside it. Afterwards neither Python nor gin nor Keras knows of them."""
    monkeypatch.setattr(gin.config, "_REGISTRY", gin.config._REGISTRY.copy())
    monkeypatch.chdir(tmp_path)

    def write(folder="lab", name="mine", registered=False, width=4):
        (tmp_path / folder).mkdir()
        registration = "@keras.saving.register_keras_serializable('lab')" * registered
        (tmp_path / folder / f"{name}.py").write_text(MODULE.format(name=name, registration=registration, width=width))
        (tmp_path / folder / f"helper_of_{name}.py").write_text("ACTIVATION = 'relu'")
        (tmp_path / folder / "mine.gin").write_text(GIN.format(name=name))
        return tmp_path / folder / "mine.gin"

    yield write
    forget()


def forget():
    for name in ("mine", "helper_of_mine"):
        sys.modules.pop(name, None)
    keras.saving.get_custom_objects().pop("lab>Shallow", None)
    for selector in [selector for selector, _ in gin.config._REGISTRY.items() if selector.startswith("mine.")]:
        gin.config._REGISTRY.pop(selector)


@pytest.mark.parametrize("registered", [False, True])
def test_a_model_opens_only_once_the_user_has_named_its_module(lab, registered, capsys):
    path_before = list(sys.path)
    model = models.from_gin(lab(registered=registered), ["Shallow.width = 6"])
    assert (model.masker.dense.units, sys.path) == (6, path_before)
    model.save("model.keras")
    forget()

    with pytest.raises(kerasep.Error, match=r"model\.keras.*'Shallow'.*'mine'.*--import_module"):
        kerasep.load("model.keras")
    assert "mine" not in sys.modules
    assert main(["inspect", "model.keras", "--import_module=lab/mine.py"]) == 0
    assert "Shallow" in capsys.readouterr().out
    np.testing.assert_array_equal(keras.models.load_model("model.keras")(noise(1, 99)), model(noise(1, 99)))


def test_two_experiments_each_get_their_own_module_of_one_name(lab):
    files = lab("first", width=3), lab("second", width=5)
    assert [models.from_gin(file).masker.width for file in (*files, files[0], files[0])] == [3, 5, 3, 3]
    assert sys.modules["mine"].Shallow().width == 3


def test_a_plain_keras_layer_saves_the_arguments_that_gin_gave_it(lab):
    bindings = ["MODEL = @Wrapped()", "Wrapped.network = @Plain()", "Plain.gain = 3.0", "Wrapped.restore_level = False"]
    models.from_gin(lab(), bindings).save("model.keras")
    assert agreement_db(3 * noise(1, 50), models.load("model.keras")(noise(1, 50))[:, 0]) > 100


def test_a_signal_loss_keeps_its_bindings_after_the_gin_file_is_read(lab):
    config = parse_gin(lab(), ["PIT.signal_loss = @power_error", "power_error.power = %POWER", "POWER = 3.0"])
    with config.building():
        loss = config.training().loss()
    assert float(loss(np.zeros((1, 2, 5)), np.full((1, 2, 5), 2.0))) == pytest.approx(8)
    assert "power_error.power = %POWER" in config.operative() and "POWER = 3.0" in config.operative()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("mine", None, r"mine\.gin, line 2: there is no module 'mine'"),
        ("mine", "\nimport not_installed", r"mine\.py, line 2: .*ModuleNotFoundError.*not_installed"),
        ("mine", "\n\ndef broken(:", r"mine\.py, line 3: .*SyntaxError"),
        ("mine", "1 / 0", r"mine\.py, line 1: .*ZeroDivisionError"),
        ("json", "", r"json\.py: has the name of a module that is imported already"),
    ],
)
def test_a_module_that_fails_is_one_line_with_its_place(tmp_path, name, text, message):
    (tmp_path / "mine.gin").write_text(f"include 'small/tdcn.gin'\nimport {name}\n")
    if text is not None:
        (tmp_path / f"{name}.py").write_text(text)
    with pytest.raises(kerasep.Error, match=message) as caught:
        models.from_gin(tmp_path / "mine.gin")
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("command", ["separate", "evaluate", "export", "inspect", "train"])
@pytest.mark.parametrize("module", ["gone", "lab/gone.py"])
def test_every_command_that_opens_a_model_takes_the_flag(command, module, capsys):
    assert main([command, f"--import_module={module}"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "gone" in line and "there is no" in line and "no flag" not in line


def test_a_subclass_may_fix_its_bases_arguments_or_take_none_of_them():
    class Fixing(layers.STFTBasis):
        def __init__(self, size=16, **kwargs):
            super().__init__(size, window="hann", **kwargs)
            self.size = size

    class Closed(layers.Masker):
        def __init__(self, width):
            super().__init__(mask_activation="relu")
            self.width = width

    basis, masker = Fixing(32, hop_length=4).clone(), Closed(5).clone()
    assert (basis.window_length, basis.hop_length, masker.width, masker.mask_activation) == (32, 4, 5, "relu")
    with pytest.raises(TypeError, match="depth"):
        Closed(5).clone(depth=2)


def test_a_layer_that_drops_an_argument_is_told_so():
    class Forgetful(layers.Masker):
        def __init__(self, width=3):
            super().__init__()

    with pytest.raises(kerasep.Error, match=r"Forgetful.*self\.width"):
        Forgetful().get_config()


@pytest.mark.slow
def test_a_basis_a_masker_and_a_loss_of_ones_own_train_resume_export_and_separate(lab, tmp_path):
    file = lab()
    with (tmp_path / "lab" / "mine.py").open("a") as module:
        module.write(
            textwrap.dedent("""
            @gin.configurable
            class Doubled(kerasep.layers.Basis):
                def __init__(self, **kwargs):
                    super().__init__(1, hop_length=1, **kwargs)

                def call(self, waveform):
                    return keras.ops.concatenate([keras.ops.relu(waveform), keras.ops.relu(-waveform)], -1)

                def decode(self, coefficients, length, training=False):
                    return coefficients[..., :1] - coefficients[..., 1:]
            """)
        )
    bindings = [*QUICK, "BASIS = @Doubled()", "PIT.signal_loss = @power_error", "Mixing.speeds = (1.0,)"]
    flags = [f"--gin_file={file}", *(f"--gin_param={binding}" for binding in bindings)]
    assert train.main([*flags, "--model_dir=run", "--max_steps=1"]) == 0
    forget()
    resuming = ["--gin_file=run/operative_config.gin", "--model_dir=run", "--max_steps=2"]
    assert train.main([*resuming, "--import_module=lab/mine.py"]) == 0
    expected = models.load("run")(noise(1, 4000))[0]
    forget()
    assert export.main(["--model=run", "--output=mine.tflite", "--import_module=lab/mine.py"]) == 0
    forget()
    soundfile.write("talk.wav", noise(1, 4000)[0], 16000, "FLOAT")
    assert main(["separate", "talk.wav", "--model=mine.tflite"]) == 0
    assert agreement_db(expected[0], soundfile.read("separated/talk/source1.wav")[0]) > 40


@pytest.mark.parametrize(("basis", "length"), [(layers.STFTBasis, 200), (layers.LearnedBasis, None)])
def test_a_basis_works_in_a_functional_model_and_is_saved_once(basis, length, tmp_path):
    basis, waveform = basis(window_length=16), keras.Input((length,))
    coefficients = basis(waveform)
    features = basis.features(coefficients)
    masks = keras.ops.stack([keras.layers.Dense(features.shape[-1], "sigmoid")(features)] * 2, 1)
    sources = basis.decode_sources(basis.apply_masks(coefficients, masks), length or waveform)
    model = keras.Model(waveform, [sources, basis.decode(coefficients, length=length or waveform)])
    model.save(tmp_path / "model.keras")
    loaded = keras.models.load_model(tmp_path / "model.keras")

    mixture = noise(2, 200)
    separated, decoded = loaded(mixture)
    assert separated.shape == (2, 2, 200, 1) and len(loaded.weights) == len(model.weights)
    assert agreement_db(basis.decode(basis(mixture[..., None]), 200), decoded) > 100


def test_a_learned_basis_decodes_in_float32_under_a_mixed_policy():
    keras.config.set_dtype_policy("mixed_bfloat16")
    try:
        model = models.MaskingModel(layers.LearnedBasis(8, 8), layers.TDCN(1, 1, 4, 4, 0))
    finally:
        keras.config.set_dtype_policy("float32")
    model.compile("sgd", losses.PIT(), run_eagerly=True)
    assert np.isfinite(model.train_on_batch(noise(1, 64), noise(1, 2, 64)))
    assert model(noise(1, 64)).dtype == tf.float32
