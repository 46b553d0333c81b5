"""Opens any MODEL as a `Backend`."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from kerasep import preset_files, quiet
from kerasep.errors import ModelError, SettingError, suggestion
from kerasep.files import PathLike
from kerasep.runtime.backends.backend import Backend
from kerasep.runtime.backends.litert import LiteBackend


def open_backend(model: PathLike | Any, threads: int | None = None, num_sources: int | None = None) -> Backend:
    """Opens a preset's name, a run folder, a `.keras` or `.tflite` file, a SavedModel or its parent, or a model."""
    for setting, value in (("threads", threads), ("num_sources", num_sources)):
        if value is not None and (not isinstance(value, int | np.integer) or value < 1):
            raise SettingError(f"{setting} must be a whole number of at least 1, not {value!r}.")
    if not isinstance(model, str | os.PathLike):
        if not callable(getattr(model, "signatures", None)):
            raise SettingError(f"a model is a name, a path or a kerasep model, not {type(model).__name__}.")
        return _tensorflow_backends(threads).KerasBackend(_resized(model, num_sources))
    try:
        backend = _open(model, threads, num_sources)
    except OSError as error:
        raise ModelError(f"{model}: cannot be read: {error.strerror}.") from None
    if "serving_default" not in backend.signatures:
        raise ModelError(f"{model}: has no signature 'serving_default'. Write it with `kerasep export`.")
    if num_sources not in (None, backend.metadata.num_sources):
        raise ModelError(
            f"{model}: was exported for {backend.metadata.num_sources} sources. Only an attractor network, "
            "opened from its run folder or .keras file, can separate another number."
        )
    return backend


def _open(model: PathLike, threads: int | None, num_sources: int | None) -> Backend:
    path = Path(model).expanduser()
    # A bare preset's name means the preset even beside a folder of that name; "./speech2" means the folder.
    if isinstance(model, str) and model in preset_files.names():
        preset = LiteBackend(preset_files.folder(model) / "model.tflite", threads, model)
        if num_sources in (None, preset.metadata.num_sources):
            return preset
        path = preset_files.folder(model) / "model.keras"
    if path.is_dir():
        if saved_model := _saved_model_in(path):
            return _tensorflow_backends(threads).SavedModelBackend(saved_model)
        if not (path / "model.keras").is_file():
            raise ModelError(f"{model}: holds no model.keras and no SavedModel. A run writes its model when it stops.")
    elif not path.is_file():
        hint = suggestion(str(model), preset_files.names()) or " See `kerasep presets`."
        raise ModelError(f"{model}: is not a file, a folder or a preset.{hint}")
    else:
        with path.open("rb") as file:
            magic = file.read(8)
        if magic[4:] == b"TFL3" or path.suffix.lower() == ".tflite":
            return LiteBackend(path, threads)
        if not magic.startswith(b"PK"):
            raise ModelError(f"{model}: is not a .keras or .tflite model, or is damaged.")
    tensorflow_backends = _tensorflow_backends(threads)
    from kerasep import models

    return tensorflow_backends.KerasBackend(_resized(models.load(path), num_sources), str(model))


def _resized(model: Any, num_sources: int | None) -> Any:
    return model if num_sources in (None, model.num_sources) else model.with_num_sources(num_sources)


def _saved_model_in(folder: Path) -> Path | None:
    """The folder itself, or its newest numbered version. A run folder's own model comes before its exports."""
    if (folder / "saved_model.pb").is_file():
        return folder
    if (folder / "model.keras").is_file():
        return None
    versions = [file.parent for file in folder.glob("*/saved_model.pb") if file.parent.name.isdecimal()]
    return max(versions, key=lambda version: int(version.name), default=None)


def _tensorflow_backends(threads: int | None) -> Any:
    quiet.import_tensorflow()
    from kerasep.runtime.backends import tensorflow_backends

    if threads:
        tensorflow_backends.limit_threads(threads)
    return tensorflow_backends
