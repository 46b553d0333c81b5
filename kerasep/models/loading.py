"""Models from gin files, presets and saved files."""

import json
import sys
import zipfile
from collections.abc import Sequence
from typing import Any

import keras

from kerasep import config
from kerasep.catalogue import model_files, preset_files
from kerasep.errors import Error, ModelError, SettingError, first_line
from kerasep.host.files import PathLike
from kerasep.layers.own_classes import imported_layers, unregistered
from kerasep.metadata import check_format_version
from kerasep.models.base import SeparationModel


def parse_gin(gin_files: PathLike | Sequence[PathLike], bindings: Sequence[str] = ()) -> config.Config:
    """Reads gin files, with all public layers, losses and models configurable by name."""
    from kerasep import models

    return config.Config(gin_files, bindings, [getattr(models, name) for name in models.__all__])


def model_of(parsed: config.Config) -> SeparationModel:
    model = parsed.macro("MODEL")
    if not isinstance(model, SeparationModel):
        raise SettingError(f"{parsed}: MODEL must be a model, as in MODEL = @MaskingModel(), not {model!r}.")
    with parsed.building():
        model.build_from_config({})
    return model


def from_gin(gin_file: PathLike | Sequence[PathLike], bindings: Sequence[str] = ()) -> SeparationModel:
    """Builds the untrained model that a gin file describes. Your own gin state stays as it was.

    Args:
        gin_file: A path or a packaged name such as `"small/tdcn.gin"`, or several.
        bindings: Overrides, such as `["TDCN.num_repeats = 2"]`.
    """
    return model_of(parse_gin(gin_file, bindings))


def from_preset(name: str) -> SeparationModel:
    """Opens a trained model that comes with kerasep, ready to fine-tune."""
    return load(preset_files.folder(name) / model_files.MODEL_FILE)


def load(model: PathLike) -> SeparationModel:
    """Opens a `.keras` file, a run folder or a preset in safe mode, uncompiled.

    It imports nothing. If the model holds classes of your own, import their module first.
    """
    found, path = model_files.find(model, prefer_keras=True)
    if found != "keras":
        raise ModelError(f"{model}: is an export, which holds no Keras model. Give the run folder or .keras file.")
    stored: dict[str, Any] = {}
    try:
        with zipfile.ZipFile(path) as archive:
            stored = {**json.loads(archive.read("config.json")), "compile_config": None}
        if "format_version" not in stored["config"]:
            raise ModelError(f"{path}: is not a kerasep model. Wrap it in kerasep.models.Wrapped and save that.")
        check_format_version(stored["config"]["format_version"], path)
        return keras.models.load_model(path, imported_layers(stored), compile=False, safe_mode=True)
    except Error:
        raise
    except Exception as error:
        raise ModelError(f"{path}: {_lack(stored) or _damage(error)}") from None


def _damage(error: BaseException) -> str:
    # Keras wraps the cause once for each layer above the one that failed.
    while isinstance(error, TypeError) and error.__context__:
        error = error.__context__
    return f"is damaged, or no longer fits its classes: {first_line(error)[:200]}"


def _lack(stored: object) -> str | None:
    """Says which class or function is not known in this process, and how to make it so."""
    known = imported_layers(stored)
    missing = next((each for each in unregistered(stored) if each.key not in known), None)
    if missing is None:
        return None
    if missing.module == "__main__":
        return (
            f"needs {missing.name!r}, which the script that saved it defined. Move it to a module, mark it with "
            "@keras.saving.register_keras_serializable, and name that module with --import_module."
        )
    if missing.module in sys.modules:
        return (
            f"needs {missing.name!r}, which the module {missing.module!r} does not register as {missing.key!r}. Mark "
            "it with @keras.saving.register_keras_serializable, or name its present module with --import_module."
        )
    return (
        f"needs {missing.name!r} from the module {missing.module!r}, and opening a model imports nothing. If you "
        "trust that module, add --import_module=NAME_OR_PATH, or in Python import it first."
    )
