"""The files of a run. Each is replaced whole, so a kill at any moment leaves the last ones intact."""

import contextlib
import csv
import dataclasses
import io
import json
import logging
import os
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock
import keras
import numpy as np

from kerasep.catalogue.model_files import MODEL_FILE
from kerasep.config import Training, operative
from kerasep.earlier import runs as earlier_runs
from kerasep.errors import TrainingError
from kerasep.host import files
from kerasep.metadata import FORMAT_VERSION, check_format_version
from kerasep.training.experiment import INIT_FROM, LIMITS, Experiment, settings_in
from kerasep.training.fingerprints import Fingerprint
from kerasep.training.progress import COLUMNS, Progress

_LOG = logging.getLogger(__name__)
_CHECKPOINTS_KEPT = 2
_RUN_FILE = "run.json"


class RunFolder:
    """Every worker reads the folder. Only the chief's calls write to it."""

    def __init__(self, path: Path, is_chief: bool) -> None:
        self.path = path
        self.model_file = path / MODEL_FILE
        self.operative_file = path / "operative_config.gin"
        self._is_chief = is_chief
        self._checkpoints = path / "checkpoints"
        # Lies there until the first checkpoint, while any command may still take the folder over.
        self._starting = self._checkpoints / ".starting"

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Keeps a second trainer out. The system releases the lock however this process ends."""
        if not self._is_chief:
            yield
            return
        if self.model_file.exists() and not (self.path / _RUN_FILE).exists():
            raise TrainingError(f"{self.path}: holds a {MODEL_FILE} but is no run folder. Choose another --model_dir.")
        if self.model_file.exists() and not (self.has_checkpoint() or self._starting.exists()):
            raise TrainingError(
                f"{self.path}: has no checkpoint to resume from, and starting again would replace its {MODEL_FILE}. "
                f"Choose another --model_dir; --init_from={self.path} can take its weights."
            )
        self._checkpoints.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".lock")
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise TrainingError(f"{self.path}: another trainer is using it. Choose another --model_dir.") from None
        try:
            for folder in (self.path, self._checkpoints):
                for leftover in folder.glob(f"{files.PARTIAL_PREFIX}*"):
                    files.remove(leftover)
            yield
        finally:
            lock.release()

    def experiment(self) -> Experiment | None:
        """That of the run that is here, if there is one to resume."""
        if not self.has_checkpoint():
            return None
        experiment = Experiment.from_json(self._description())
        if not (self.is_of_an_earlier_release() and self.operative_file.exists()):
            return experiment
        text = files.read_text(self.operative_file)
        donor = operative.training_settings(text).get("Training.init_from")
        inputs = {INIT_FROM: [Fingerprint(donor)] if donor else [], **experiment.inputs}
        return Experiment(experiment.architecture, settings_in(text), inputs)

    def is_of_an_earlier_release(self) -> bool:
        return self.has_checkpoint() and "settings" not in self._description()

    def is_operative_file(self, name: str) -> bool:
        return Path(name).resolve() == self.operative_file.resolve()

    def describe(self, experiment: Experiment, operative_gin: str) -> None:
        """Begins a run."""
        if self._is_chief:
            self._starting.touch()
            for stale in (self.model_file, self.path / "metrics.csv", self.path / "tensorboard"):
                if (self.path / _RUN_FILE).exists():
                    files.remove(stale)
            self._write_description({"format_version": FORMAT_VERSION, **dataclasses.asdict(experiment)})
            files.write_text(self.operative_file, operative_gin)

    def note_resumption(self, experiment: Experiment, settings: Training) -> None:
        """Records the new limits, and the inputs of a run that had not recorded them."""
        if not self._is_chief:
            return
        self._write_description({"inputs": dataclasses.asdict(experiment)["inputs"], **self._description()})
        if self.operative_file.exists():
            text = files.read_text(self.operative_file)
            for name in LIMITS:
                text = re.sub(rf"(?m)^(Training\.{name} = )\S+$", rf"\g<1>{getattr(settings, name)!r}", text)
            files.write_text(self.operative_file, text)

    def has_checkpoint(self) -> bool:
        return bool(self._checkpoint_files())

    def save_checkpoint(self, variables: Mapping[str, Any], progress: Progress) -> None:
        values = {name: variable.numpy() for name, variable in variables.items()}
        if not all(np.isfinite(value).all() for value in values.values()):
            raise TrainingError(f"the weights are not finite at step {progress.step}. {self.what_is_kept()}")
        if not self._is_chief:
            return
        with files.atomic(self._checkpoints / f"step-{progress.step:09d}.npz") as partial, partial.open("wb") as file:
            np.savez(file, **values, progress=json.dumps(dataclasses.asdict(progress)))
            file.flush()
            os.fsync(file.fileno())
        self._starting.unlink(missing_ok=True)
        for old in self._checkpoint_files()[:-_CHECKPOINTS_KEPT]:
            old.unlink()

    def restore(self, variables: Mapping[str, Any]) -> Progress:
        """Loads the newest checkpoint that can be read."""
        for path in reversed(self._checkpoint_files()):
            try:
                with np.load(path, allow_pickle=False) as stored:
                    values = {name: stored[name] for name in stored.files if name != "progress"}
                    progress = Progress(**json.loads(str(stored["progress"])))
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                _LOG.warning("%s is damaged; trying the checkpoint before it.", path)
                if self._is_chief:
                    path.replace(path.with_suffix(".damaged"))
                continue
            values = earlier_runs.completed(values, variables)
            if misfit := _misfit(values, variables):
                raise TrainingError(
                    f"{path}: was made with another model, optimiser, loss or precision: {misfit}. "
                    "Choose another --model_dir; --init_from can take this run's weights."
                )
            for name, variable in variables.items():
                variable.assign(values[name])
            return progress
        raise TrainingError(
            f"{self._checkpoints}: every checkpoint is damaged. --init_from can start from {MODEL_FILE}."
        )

    def save_model(self, model: keras.Model) -> None:
        if self._is_chief:
            with files.atomic(self.model_file) as partial:
                model.save(partial)

    def write_metrics(self, rows: Sequence[dict[str, float]]) -> None:
        if not self._is_chief or not rows:
            return
        text = io.StringIO()
        writer = csv.DictWriter(
            text, [name for name in COLUMNS if any(name in row for row in rows)], lineterminator="\n"
        )
        writer.writeheader()
        writer.writerows(
            {name: value if name == "step" else f"{value:.6g}" for name, value in row.items()} for row in rows
        )
        files.write_text(self.path / "metrics.csv", text.getvalue())

    def what_is_kept(self) -> str:
        kept = self._checkpoint_files()
        return f"The last good checkpoint, {kept[-1]}, is kept." if kept else "There is no checkpoint yet."

    def _checkpoint_files(self) -> list[Path]:
        return sorted(self._checkpoints.glob("step-*.npz"))

    def _description(self) -> dict[str, Any]:
        path = self.path / _RUN_FILE
        try:
            description = dict(json.loads(files.read_text(path)))
        except (ValueError, TypeError):
            raise TrainingError(f"{path}: is damaged. Choose another --model_dir.") from None
        check_format_version(description.get("format_version"), self.path)
        return description

    def _write_description(self, description: Mapping[str, Any]) -> None:
        files.write_text(self.path / _RUN_FILE, json.dumps(description, indent=1))


def _misfit(values: Mapping[str, np.ndarray], variables: Mapping[str, Any]) -> str | None:
    for name, variable in variables.items():
        if name not in values:
            return f"it has no {name}"
        if values[name].shape != tuple(variable.shape):
            return f"its {name} has the shape {values[name].shape}, not {tuple(variable.shape)}"
    return next((f"this run has no {name}" for name in values if name not in variables), None)
