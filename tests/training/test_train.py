import shutil

import filelock
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from kerasep import models, train
from kerasep.config import Training
from kerasep.config.schedules import LinearDecay
from kerasep.data.augmentation import rooms
from kerasep.models.weights import named_weights
from kerasep.training.loop import Loop
from kerasep.training.progress import SCORE, Progress
from tests.training.runs import checkpoints, fails_with, flags, last_checkpoint, rows, weights

EVERY_SECOND_STEP = "Training.steps_per_epoch = 2"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert train.main(flags(folder, EVERY_SECOND_STEP)) == 0
    return folder


def test_the_run_folder_holds_what_is_promised(finished):
    assert [row["step"] for row in rows(finished)] == ["2", "4", "6"]
    assert checkpoints(finished) == [4, 6]
    assert models.from_gin(finished / "operative_config.gin").count_params() == models.load(finished).count_params()
    tags = EventAccumulator(str(finished / "tensorboard")).Reload().Tags()["tensors"]
    assert {"loss", "learning_rate", SCORE, "mixture", "source1", "source2"} <= set(tags)


def test_the_operative_config_repeats_a_run_that_flags_shaped(finished, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    assert train.main([*flags(first), "--max_steps=3", f"--init_from={finished}"]) == 0
    assert train.main([f"--gin_file={first / 'operative_config.gin'}", f"--model_dir={second}"]) == 0
    assert checkpoints(second)[-1] == 3
    for repeated, original in zip(last_checkpoint(second), last_checkpoint(first), strict=True):
        np.testing.assert_allclose(repeated, original, atol=1e-6)


def test_validation_takes_place_in_the_rooms_of_the_recipe(tmp_path, monkeypatch):
    ranges = []

    def anechoic(rt60, sample_rate, channels):
        ranges.append(tuple(rt60))
        return np.ones((1, 2, 1, channels), np.float32)

    monkeypatch.setattr(rooms, "simulated", anechoic)
    assert train.main(flags(tmp_path, "Mixing.rooms = 'simulated'", "Mixing.room_rt60 = (0.2, 0.3)", steps=1)) == 0
    assert ranges == [(0.2, 0.3), (0.2, 0.3)]


def test_a_crashed_run_resumes_to_the_same_weights_optimiser_and_metrics(finished, tmp_path, monkeypatch, capsys):
    save = Loop._checkpoint

    def crash_at_step_4(loop):
        if loop.progress.step == 4:
            raise MemoryError
        save(loop)

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(Loop, "_checkpoint", crash_at_step_4)
        train.main(flags(tmp_path, EVERY_SECOND_STEP))
    assert train.main(flags(tmp_path, EVERY_SECOND_STEP)) == 0
    output = capsys.readouterr()
    assert output.out == f"{tmp_path / 'model.keras'}\n"
    assert "Resuming at step 2" in output.err
    assert "synthetic" in output.err
    for resumed, straight in zip(last_checkpoint(tmp_path), last_checkpoint(finished), strict=True):
        np.testing.assert_allclose(resumed, straight, atol=1e-6)
    assert [row["learning_rate"] for row in rows(tmp_path)] == [row["learning_rate"] for row in rows(finished)]


def test_a_nan_loss_keeps_the_last_good_checkpoint_even_past_a_damaged_one(finished, tmp_path, monkeypatch, capsys):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    (tmp_path / "checkpoints" / "step-000000007.npz").write_bytes(b"PK\x03\x04 cut short")
    monkeypatch.setattr(LinearDecay, "factor", lambda *_: 1e32)
    fails_with(capsys, flags(tmp_path, EVERY_SECOND_STEP, steps=50), "nan", "kept")
    assert 6 in checkpoints(tmp_path)
    np.testing.assert_array_equal(weights(tmp_path), weights(finished))


def test_another_model_and_a_second_trainer_are_refused(finished, capsys):
    fails_with(capsys, flags(finished, "TDCN.hidden_size = 13"), "different model", "hidden_size")
    with filelock.FileLock(finished / ".lock"):
        fails_with(capsys, flags(finished), "another trainer")


def test_mistakes_stop_before_a_folder_is_made(tmp_path, capsys):
    folder = tmp_path / "run"
    (tmp_path / "empty").mkdir()
    fails_with(capsys, [], "--gin_file")
    fails_with(capsys, ["--gin_file=small/tdnc.gin"], "small/tdcn.gin")
    fails_with(capsys, [*flags(folder), f"--train_data={tmp_path / 'empty'}"], "empty")
    fails_with(capsys, flags(folder, steps=-1), "max_steps")
    fails_with(capsys, flags(folder, "Training.micro_batches = 3"), "batch_size")
    fails_with(capsys, flags(folder, "Training.micro_batch_clipnorm = 0"), "micro_batch_clipnorm")
    fails_with(capsys, [*flags(folder), "--init_from=nowhere"], "nowhere")
    fails_with(capsys, [*flags(folder), f"--model_dir=file://{folder}"], "is an address")
    fails_with(capsys, flags(folder, "Muon.adam_weight_decay = 0.1", "Training.optimizer = @Muon"), "no effect")
    assert not folder.exists()


def test_wavesplit_is_refused_data_without_speakers(tmp_path, recordings, capsys):
    arguments = [*flags(tmp_path, system="wavesplit"), f"--train_data={recordings / 'noise' / 'valid'}"]
    fails_with(capsys, arguments, "no speaker labels")


@pytest.mark.slow
def test_fine_tuning_needs_no_gin_file_and_takes_another_number_of_sources(finished, tmp_path):
    bindings = ["NUM_SOURCES = 3", "Training.seconds = 0.1", "Training.valid_examples = 1", "Muon.learning_rate = 1e-6"]
    arguments = [f"--init_from={finished}", f"--model_dir={tmp_path}", "--max_steps=1"]
    assert train.main(arguments + [f"--gin_param={binding}" for binding in bindings]) == 0
    old, new = (named_weights(models.load(folder))["masker/head/kernel"].numpy() for folder in (finished, tmp_path))
    assert models.load(tmp_path).num_sources == 3
    np.testing.assert_allclose(new[:, : old.shape[1]], old, atol=1e-4)


@pytest.mark.slow
def test_a_basis_is_taken_sorted_and_frozen(tmp_path):
    assert train.main(flags(tmp_path / "m1", basis="learned", steps=1)) == 0
    bindings = ["LearnedBasis.trainable = False", "Training.init_parts = ('basis',)", "Training.sort_filters = True"]
    arguments = flags(tmp_path / "m6", *bindings, "TDCN.hidden_size = 5", basis="learned", steps=2)
    assert train.main([*arguments, f"--init_from={tmp_path / 'm1'}"]) == 0
    donor, taken = (models.load(tmp_path / name).basis for name in ("m1", "m6"))
    donor.sort_filters()
    np.testing.assert_array_equal(taken.get_weights(), donor.get_weights())


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["precision = 'mixed_bfloat16'", "precision = 'mixed_float16'", "xla = True"])
def test_gpu_settings_train_and_save_float32(finished, tmp_path, setting):
    assert train.main(flags(tmp_path, EVERY_SECOND_STEP, f"Training.{setting}")) == 0
    assert {layer.compute_dtype for layer in models.load(tmp_path)._flatten_layers()} == {"float32"}
    assert float(rows(tmp_path)[0]["loss"]) == pytest.approx(float(rows(finished)[0]["loss"]), abs=0.2)


@pytest.mark.slow
def test_bfloat16_under_xla_on_a_cpu_rounds_the_products_and_nothing_else(tmp_path):
    def first_loss(name, *bindings):
        compiled = ["Training.xla = True", "Training.micro_batches = 2"]
        assert train.main(flags(tmp_path / name, *compiled, *bindings, steps=2)) == 0
        return rows(tmp_path / name)[0]["loss"]

    rounding, wide = "Training.precision = 'mixed_bfloat16'", ["TDCN.bottleneck_size = 128", "TDCN.hidden_size = 128"]
    assert first_loss("narrow-rounded", rounding) == first_loss("narrow")
    assert 0 < abs(float(first_loss("wide-rounded", rounding, *wide)) - float(first_loss("wide", *wide))) < 0.2


def test_a_run_ends_at_its_step_its_time_or_its_patience():
    settings = Training(max_steps=10, max_minutes=1, patience=2)
    scored = [{SCORE: score} for score in (1, 3, 2, 3)]
    assert Progress(9, 59, rows=scored[:3]).reason_to_end(settings) is None
    assert "step 10" in Progress(10).reason_to_end(settings)
    assert "minutes" in Progress(1, 60).reason_to_end(settings)
    assert "no better" in Progress(rows=scored).reason_to_end(settings)
    assert Progress(1, 90, allowance_start=60).position(Training(max_minutes=1)).fraction == 0.75
