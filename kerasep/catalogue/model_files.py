"""Finds what a MODEL names: a preset, a run folder, a `.keras` or `.tflite` file, a SavedModel or its parent."""

from pathlib import Path
from typing import Literal, NamedTuple

from kerasep.catalogue import preset_files
from kerasep.errors import ModelError, suggestion
from kerasep.host.files import PathLike

MODEL_FILE = "model.keras"


class Found(NamedTuple):
    """A model's file, or a SavedModel's version folder."""

    format: Literal["keras", "tflite", "saved_model"]
    path: Path


def is_preset(model: PathLike) -> bool:
    """A folder that holds a model comes before a preset of its name, so a new preset takes over no one's run."""
    if not (isinstance(model, str) and model in preset_files.names()):
        return False
    try:
        _in_folder(Path(model), model)
    except (ModelError, OSError):
        return True
    return False


def find(model: PathLike, prefer_keras: bool = False) -> Found:
    """Of a preset's two files it gives the TFLite one, unless `prefer_keras`."""
    if is_preset(model):
        folder = preset_files.folder(str(model))
        return Found("keras", folder / MODEL_FILE) if prefer_keras else Found("tflite", folder / "model.tflite")
    path = Path(model).expanduser()
    try:
        if path.is_dir():
            return _in_folder(path, model)
        if path.is_file():
            return _by_content(path, model)
    except OSError as error:
        raise ModelError(f"{model}: cannot be read: {error.strerror}.") from None
    hint = suggestion(str(model), preset_files.names()) or " See `kerasep presets`."
    raise ModelError(f"{model}: is not a file, a folder or a preset (no such file or directory).{hint}")


def _in_folder(folder: Path, model: PathLike) -> Found:
    """A run folder's own model comes before its exports, of which the newest counts."""
    if (folder / MODEL_FILE).is_file():
        return Found("keras", folder / MODEL_FILE)
    if (folder / "saved_model.pb").is_file():
        return Found("saved_model", folder)
    if versions := [file.parent for file in folder.glob("*/saved_model.pb") if file.parent.name.isdecimal()]:
        return Found("saved_model", max(versions, key=lambda version: int(version.name)))
    raise ModelError(f"{model}: holds no {MODEL_FILE} and no SavedModel. A run writes its model when it stops.")


def _by_content(path: Path, model: PathLike) -> Found:
    with path.open("rb") as file:
        magic = file.read(8)
    if magic[4:] == b"TFL3" or path.suffix.lower() == ".tflite":
        return Found("tflite", path)
    if magic.startswith(b"PK") and path.suffix == ".keras":
        return Found("keras", path)
    raise ModelError(f"{model}: is not a .keras or .tflite model, or is damaged.")
