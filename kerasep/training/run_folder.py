"""The files of a run. Each is replaced whole, so a kill at any moment leaves the last ones intact."""

import contextlib
import csv
import dataclasses
import io
import json
import logging
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock
import keras
import numpy as np

from kerasep import files
from kerasep.errors import TrainingError
from kerasep.metadata import FORMAT_VERSION, check_format_version
from kerasep.model_files import MODEL_FILE
from kerasep.training.earlier_runs import settings_it_predates
from kerasep.training.progress import Progress

_LOG = logging.getLogger(__name__)
_CHECKPOINTS_KEPT = 2
_RUN_FILE = "run.json"


class RunFolder:
    """Every worker reads the folder. Only the chief's calls write to it."""

    def __init__(self, path: Path, is_chief: bool) -> None:
        self.path = path
        self.model_file = path / MODEL_FILE
        self._is_chief = is_chief
        self._checkpoints = path / "checkpoints"

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Keeps a second trainer out. The system releases the lock however this process ends."""
        if not self._is_chief:
            yield
            return
        if self.model_file.exists() and not (self.path / _RUN_FILE).exists():
            raise TrainingError(f"{self.path}: holds a {MODEL_FILE} but is no run folder. Choose another --model_dir.")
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

    def bindings_to_resume(self) -> list[str]:
        if not (self.has_checkpoint() and (self.path / _RUN_FILE).exists()):
            return []
        return list(settings_it_predates(self._description()["architecture"]).values())

    def differences(self, architecture: dict[str, Any]) -> list[str]:
        """How a model departs from the one that has been trained here. A setting that either lacks does not count."""
        before, now = self._trained_architecture(), json.loads(json.dumps(architecture))
        changed = [name for name in sorted(before.keys() & now.keys()) if before[name] != now[name]]
        return [f"{name} was {before[name]!r} and is now {now[name]!r}" for name in changed]

    def _trained_architecture(self) -> dict[str, Any]:
        trained = self.has_checkpoint() or (self.model_file.exists() and (self.path / _RUN_FILE).exists())
        return self._description()["architecture"] if trained else {}

    def check_and_describe(self, architecture: dict[str, Any], operative_gin: str) -> None:
        """Refuses to resume with another model, and then records this one."""
        if differences := self.differences(architecture):
            raise TrainingError(
                f"{self.path}: holds a different model: {differences[0]}. "
                "Choose another --model_dir; --init_from can take its weights."
            )
        predated = settings_it_predates(self._trained_architecture())
        architecture = {name: value for name, value in architecture.items() if name not in predated}
        if self._is_chief:
            description = {"format_version": FORMAT_VERSION, "architecture": architecture}
            files.write_text(self.path / _RUN_FILE, json.dumps(description, indent=1))
            files.write_text(self.path / "operative_config.gin", operative_gin)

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
            if "arr_0" in values:  # Early checkpoints have no names, and hold the variables in Keras's order.
                renamed = {f"arr_{number}": name for number, name in enumerate(variables)}
                values = {renamed.get(key, key): value for key, value in values.items()}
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
        writer = csv.DictWriter(text, list({name: None for row in rows for name in row}), lineterminator="\n")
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


def _misfit(values: Mapping[str, np.ndarray], variables: Mapping[str, Any]) -> str | None:
    for name, variable in variables.items():
        if name not in values:
            return f"it has no {name}"
        if values[name].shape != tuple(variable.shape):
            return f"its {name} has the shape {values[name].shape}, not {tuple(variable.shape)}"
    return next((f"this run has no {name}" for name in values if name not in variables), None)


def architecture_of(config: Any, prefix: str = "") -> dict[str, Any]:
    """A model's config as a flat dictionary, without what may differ from one command to the next."""
    if not isinstance(config, dict):
        return {prefix: config}
    if "class_name" in config:
        return {prefix: config["class_name"], **architecture_of(config["config"], prefix)}
    flat = {}
    for key, value in config.items():
        if key not in ("name", "dtype", "format_version", "recompute", "layers", "input_layers", "output_layers"):
            flat.update(architecture_of(value, f"{prefix}.{key}".lstrip(".")))
    return flat
