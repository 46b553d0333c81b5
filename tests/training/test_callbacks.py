import csv

import gin

from kerasep import train
from kerasep.training.progress import SCORE
from tests.training.runs import checkpoints, fails_with, flags, rows

MODULE = """
import gin, keras

@gin.configurable
class EarlyStopping(keras.callbacks.Callback):
    def on_train_begin(self, logs):
        print("begin", self.params["steps"])
    def on_epoch_begin(self, epoch, logs):
        print("epoch", epoch)
    def on_batch_end(self, batch, logs):
        print("batch", batch, *logs)
        self.model.stop_training = int(self.model.optimizer.iterations) == 3
    def on_train_end(self, logs):
        print("end")
"""


def test_a_users_callback_and_keras_own_follow_the_run_and_can_stop_it(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(gin.config, "_REGISTRY", gin.config._REGISTRY.copy())
    (tmp_path / "stopper.py").write_text(MODULE)
    (tmp_path / "mine.gin").write_text("import stopper\nTraining.callbacks = [@EarlyStopping(), @CSVLogger()]\n")
    bindings = ["Training.steps_per_epoch = 2", f"CSVLogger.filename = '{tmp_path / 'log.csv'}'"]
    assert train.main([*flags(tmp_path / "run", *bindings), f"--gin_file={tmp_path / 'mine.gin'}"]) == 0
    said = capsys.readouterr().out.splitlines()[:-1]
    assert said == ["begin 2", "epoch 0", "batch 0 loss", "batch 1 loss", "epoch 1", "batch 0 loss", "end"]
    assert checkpoints(tmp_path / "run") == [2, 3]
    with (tmp_path / "log.csv").open() as file:
        logged = [f"{float(row[SCORE]):.6g}" for row in csv.DictReader(file)]
    assert logged == [row[SCORE] for row in rows(tmp_path / "run")]


def test_a_callback_sets_the_rate_only_where_no_schedule_does(tmp_path, capsys):
    bindings = ["Training.callbacks = [@ReduceLROnPlateau()]", "Training.steps_per_epoch = 1"]
    bindings += [f"ReduceLROnPlateau.{each}" for each in ("patience = 0", "min_delta = 1e9", "monitor = 'loss'")]
    fails_with(capsys, flags(tmp_path / "both", *bindings, steps=3), "Training.schedule = None")
    assert train.main(flags(tmp_path / "alone", *bindings, "Training.schedule = None", steps=3)) == 0
    assert [row["learning_rate"] for row in rows(tmp_path / "alone")] == ["0.01", "0.01", "0.001"]
