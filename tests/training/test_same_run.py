"""A run folder resumes under the command that began it, and under no other experiment."""

import json
import shutil

import numpy as np
import pytest
import soundfile

from kerasep import models, train
from kerasep.catalogue import model_files, preset_files
from kerasep.training import fingerprints
from kerasep.training.experiment import settings_in
from tests.signals import noise
from tests.tiny import tiny_model
from tests.training.runs import CLIPS, QUICK, checkpoints, fails_with, flags


def write_corpus(folder, seed, speakers="abc"):
    for number, speaker in enumerate(speakers):
        (folder / speaker).mkdir(parents=True)
        soundfile.write(folder / speaker / "0.wav", np.random.default_rng([seed, number]).normal(0, 0.1, 4000), 16000)
    return folder


def command(root, *bindings, steps=1):
    noisy = [f"Mixing.noise = '{root / 'noise'}'", "Mixing.speaker_weights = {'a': 2}"]
    sources = [f"--train_data={root / 'speech'}", f"--init_from={root / 'donor.keras'}"]
    return [*flags(root / "run", *noisy, *bindings, steps=steps), *sources]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("experiment")
    for seed, name in enumerate(("speech", "noise", "other")):
        write_corpus(root / name, seed)
    donor = tiny_model("tdcn")
    donor.save(root / "donor.keras")
    donor.set_weights([2 * weight for weight in donor.get_weights()])
    donor.save(root / "other.keras")
    assert train.main(command(root)) == 0
    return root


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("--train_data={root}/other", "another --train_data"),
        ("--valid_data={root}/other", "another --valid_data: it was not given"),
        ("--init_from={root}/other.keras", "another --init_from"),
        ("--gin_param=Mixing.noise = '{root}/other'", "another Mixing.noise"),
        ("--gin_param=Adam.learning_rate = 0.5", "Adam.learning_rate was 0.01 and is now 0.5"),
        ("--gin_param=Training.optimizer = @SGD", "Training.optimizer was '@Adam' and is now '@SGD'"),
        ("--gin_param=Training.seed = 1", "Training.seed"),
        ("--task=noisy", "--task was 'clean'"),
    ],
)
def test_another_experiment_is_refused_and_changes_nothing(root, change, words, capsys):
    before = contents(root / "run")
    fails_with(capsys, [*command(root), change.format(root=root)], words, "--model_dir", "operative_config.gin")
    assert contents(root / "run") == before


def test_a_binding_that_is_left_out_counts_too(root, capsys):
    arguments = [each for each in command(root) if "speaker_weights" not in each]
    fails_with(capsys, arguments, "Mixing.speaker_weights was {'a': 2} and is now {}")


def test_a_finished_run_says_so_and_changes_nothing(root, capsys):
    before = contents(root / "run")
    assert train.main(command(root, "Training.checkpoint_minutes = 5", "Training.micro_batches = 2")) == 0
    assert "no step was taken" in capsys.readouterr().err
    assert contents(root / "run") == before


def test_a_run_resumes_with_other_limits_after_everything_has_moved(root, tmp_path):
    moved = shutil.copytree(root, tmp_path / "moved")
    (moved / "donor.keras").unlink()
    assert train.main([*command(moved, steps=2), f"--train_data={(moved / 'speech').rename(moved / 'talk')}"]) == 0
    assert checkpoints(moved / "run") == [1, 2]
    assert "Training.max_steps = 2\n" in (moved / "run" / "operative_config.gin").read_text()


def test_a_model_whose_checkpoints_were_deleted_is_not_trained_over(root, tmp_path, capsys):
    copy = shutil.copytree(root, tmp_path / "copy", ignore=shutil.ignore_patterns("*.npz"))
    fails_with(capsys, command(copy), "no checkpoint", "--init_from")


def test_settings_are_followed_through_macros_and_references():
    text = "RATE = 0.1\nTraining.optimizer = @keras.Adam\nAdam.learning_rate = %RATE\nTraining.max_steps = 3\n"
    text += "Training.callbacks = [@Logger()]\nLogger.path = 'a'\nMASKER/TDCN.num_blocks = 2"
    assert settings_in(text) == {"Training.optimizer": "@Adam", "Adam.learning_rate": 0.1}


def test_a_fixed_set_is_known_by_its_signals_and_not_by_its_place(tmp_path):
    def written(name, gain):
        for folder, audio in {"s1": noise(900), "s2": gain * noise(900, seed=1), "mix_clean": noise(900)}.items():
            (tmp_path / name / folder).mkdir(parents=True)
            soundfile.write(tmp_path / name / folder / "0.wav", 0.1 * audio, 8000)
        return fingerprints.of_folder(name, str(tmp_path / name))

    first = written("first", 1.0)
    assert first.matches(written("copy", 1.0))
    assert not first.matches(written("other", 0.5))


def test_a_manifest_is_known_by_its_excerpts(root, tmp_path):
    def listed(name, end):
        lines = [f"{root / 'speech' / speaker / '0.wav'},{speaker},0,{end}" for speaker in "abc"]
        (tmp_path / name).write_text("\n".join(["path,speaker,start,end", *lines]))
        return fingerprints.of_data(name, fingerprints.opened(str(tmp_path / name)))

    assert listed("first.csv", 0.2).matches(listed("copy.csv", 0.2))
    assert not listed("first.csv", 0.2).matches(listed("other.csv", 0.15))


OWN_SET = """
import gin, numpy as np, kerasep

@gin.configurable
class Hiss(kerasep.data.MixtureSet):
    def __init__(self, level=0.1):
        super().__init__(["a", "b"], num_sources=2)
        self.level = level
    def extent(self, index):
        return 2000, 16000
    def read(self, index, start, stop):
        sources = np.random.default_rng(index).normal(0, self.level, (2, 2000))[:, start:stop]
        return sources.sum(0), sources
"""


def test_a_set_of_the_users_own_is_bound_in_gin_and_known_again(tmp_path, capsys):
    (tmp_path / "hiss.py").write_text(OWN_SET)
    (tmp_path / "mine.gin").write_text("import hiss\nTraining.train_data = @Hiss()\nTraining.valid_data = @Hiss()\n")
    arguments = [*flags(tmp_path / "run", steps=1), f"--gin_file={tmp_path / 'mine.gin'}"]
    assert train.main(arguments) == train.main(arguments) == 0
    log = capsys.readouterr().err
    assert "on validation" in log and "synthetic" not in log
    fails_with(capsys, [*arguments, "--gin_param=Hiss.level = 0.2"], "another --train_data: Hiss has changed")


@pytest.fixture
def preset(tmp_path, monkeypatch):
    monkeypatch.setattr(preset_files, "_ROOT", tmp_path / "presets")
    (folder := tmp_path / "presets" / "mine").mkdir(parents=True)
    tiny_model("tdcn").save(folder / "model.keras")
    return folder


def test_a_folder_that_holds_a_model_comes_before_a_preset(preset, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine").mkdir()
    assert model_files.find("mine", prefer_keras=True).path == preset / "model.keras"
    shutil.copy(preset / "model.keras", "mine")
    assert model_files.find("mine").path.resolve() == tmp_path / "mine" / "model.keras"


def as_an_earlier_release_left_it(folder, *unknown_then):
    architecture = json.loads((folder / "run.json").read_text())["architecture"]
    architecture = {name: value for name, value in architecture.items() if name not in unknown_then}
    (folder / "run.json").write_text(json.dumps({"format_version": 1, "architecture": architecture}))


@pytest.mark.slow
def test_fine_tuning_resumes_in_the_design_that_it_began_with(preset, tmp_path, capsys):
    arguments = ["--init_from=mine", f"--model_dir={tmp_path / 'run'}", *(f"--gin_param={one}" for one in QUICK)]
    assert train.main([*arguments, "--max_steps=1"]) == 0
    as_an_earlier_release_left_it(tmp_path / "run")
    tiny_model("attractor_cnn").save(preset / "model.keras")
    fails_with(capsys, [*arguments, "--init_from=other"], "another --init_from")
    fails_with(capsys, [*arguments, "--gin_param=Muon.learning_rate = 0.1"], "Muon.learning_rate")
    assert train.main([*arguments, "--max_steps=2"]) == 0
    assert checkpoints(tmp_path / "run") == [1, 2]
    assert type(models.load(tmp_path / "run").masker).__name__ == "TDCN"
    fails_with(capsys, [*arguments, f"--train_data={CLIPS / 'valid'}"], "another --train_data")


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["presets/speech2.gin", "presets/speech2/stage3.gin"])
def test_an_earlier_run_of_a_recipe_that_was_replaced_resumes_under_its_old_command(recipe, tmp_path):
    assert train.main(flags(tmp_path, steps=1)) == 0
    as_an_earlier_release_left_it(tmp_path)
    assert train.main([f"--gin_file={recipe}", f"--model_dir={tmp_path}", "--max_steps=2"]) == 0
    assert checkpoints(tmp_path) == [1, 2]


@pytest.mark.slow
def test_an_earlier_stream_resumes_with_the_norm_that_was_then_the_default(tmp_path):
    assert (
        train.main(
            flags(tmp_path, "TDCN.causal = True", "TDCN.norm = 'cumulative'", "PIT.signal_loss = 'si_sdr'", steps=1)
        )
        == 0
    )
    as_an_earlier_release_left_it(tmp_path, "level_seconds")
    operative = tmp_path / "operative_config.gin"
    operative.write_text(operative.read_text().replace("'cumulative'", "None"))
    assert train.main(flags(tmp_path, "TDCN.causal = True", steps=2)) == 0
    assert train.main([f"--gin_file={operative}", f"--model_dir={tmp_path}", "--max_steps=3"]) == 0
    assert (checkpoints(tmp_path), models.load(tmp_path).masker.norm) == ([2, 3], "cumulative")


@pytest.mark.slow
def test_an_earlier_wavesplit_resumes_without_a_seed_in_its_checkpoint(tmp_path):
    assert train.main(flags(tmp_path, system="wavesplit", steps=1)) == 0
    (path,) = tmp_path.glob("checkpoints/*.npz")
    with np.load(path) as stored:
        values = {name: stored[name] for name in stored.files}
    assert values.pop("model/variables").shape == (2,)
    np.savez(path, **values)
    assert train.main(flags(tmp_path, system="wavesplit", steps=2)) == 0
    assert checkpoints(tmp_path) == [1, 2]


@pytest.mark.slow
def test_an_earlier_run_keeps_its_shape_when_the_recipe_has_gained_a_setting(tmp_path):
    bindings = [f"--gin_param={each}" for each in (*QUICK, "BLSTM.num_layers = 2", "BLSTM.units = 2")]
    arguments = ["--gin_file=papers/attractor_blstm.gin", f"--model_dir={tmp_path}", *bindings]
    assert train.main([*arguments, "--gin_param=BLSTM.separate_directions = False", "--max_steps=1"]) == 0
    as_an_earlier_release_left_it(tmp_path, "masker.separate_directions")
    for steps in (2, 3):
        assert train.main([*arguments, f"--max_steps={steps}"]) == 0
    assert checkpoints(tmp_path) == [2, 3]
    assert not models.load(tmp_path).masker.separate_directions
