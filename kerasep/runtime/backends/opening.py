"""Opens any MODEL as a `Backend`."""

import os
from typing import Any

import numpy as np

from kerasep.catalogue import model_files
from kerasep.errors import ModelError, SettingError
from kerasep.host import quiet
from kerasep.host.files import PathLike
from kerasep.runtime.backends.backend import Backend
from kerasep.runtime.backends.litert import LiteBackend
from kerasep.runtime.talkers.tracking import TRACK


def open_backend(model: PathLike | Any, threads: int | None = None, num_sources: int | None = None) -> Backend:
    """Opens a preset's name, a run folder, a `.keras` or `.tflite` file, a SavedModel or its parent, or a model."""
    for setting, value in (("threads", threads), ("num_sources", num_sources)):
        if value is not None and (not isinstance(value, int | np.integer) or value < 1):
            raise SettingError(f"{setting} must be a whole number of at least 1, not {value!r}.")
    if not isinstance(model, str | os.PathLike):
        if not callable(getattr(model, "signatures", None)):
            raise SettingError(f"a model is a name, a path or a kerasep model, not {type(model).__name__}.")
        return _keras_backend(threads)(_resized(model, num_sources))
    try:
        backend = _open(model, threads, num_sources)
    except OSError as error:
        raise ModelError(f"{model}: cannot be read: {error.strerror}.") from None
    if "serving_default" not in backend.signatures:
        raise ModelError(f"{model}: has no signature 'serving_default'. Write it with `kerasep export`.")
    if not _gives(backend, num_sources):
        raise ModelError(
            f"{model}: was exported for {backend.metadata.num_sources} sources. For another number, use a model that "
            "knows voices, such as speech2, or an attractor network's run folder or .keras file."
        )
    return backend


def _open(model: PathLike, threads: int | None, num_sources: int | None) -> Backend:
    found = model_files.find(model)
    if found.format == "saved_model":
        return _tensorflow_backends(threads).SavedModelBackend(found.path)
    if found.format == "tflite":
        preset = model_files.is_preset(model)
        backend = LiteBackend(found.path, threads, str(model) if preset else None)
        if not preset or _gives(backend, num_sources):
            return backend
    backend_of = _keras_backend(threads)
    from kerasep import models

    return backend_of(_resized(models.load(model), num_sources), str(model))


def _gives(backend: Backend, num_sources: int | None) -> bool:
    return num_sources in (None, backend.metadata.num_sources) or TRACK in backend.signatures


def _resized(model: Any, num_sources: int | None) -> Any:
    stays = num_sources in (None, model.num_sources) or TRACK in model.signatures()
    return model if stays else model.with_num_sources(num_sources)


def _keras_backend(threads: int | None) -> Any:
    with quiet.starting_tensorflow():
        import keras
    from kerasep.runtime.backends.keras_backend import KerasBackend

    if keras.config.backend() == "tensorflow":
        _tensorflow_backends(threads)
    return KerasBackend


def _tensorflow_backends(threads: int | None) -> Any:
    quiet.import_tensorflow()
    from kerasep.runtime.backends import tensorflow_backends

    if threads:
        tensorflow_backends.limit_threads(threads)
    return tensorflow_backends
