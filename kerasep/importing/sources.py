"""Finds a checkpoint's files, on disk or on the hub."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

from kerasep.errors import ModelError
from kerasep.host.files import PathLike
from kerasep.importing import hub
from kerasep.importing.cards import one_line

YAML_SUFFIXES = (".yaml", ".yml")
_HYPERPARAMS = "hyperparams.yaml"
_ON_THE_HUB = (_HYPERPARAMS, "pytorch_model.bin")
# Asteroid's recipes write best_model.pth, and its files on Zenodo are called model.pth.
_IN_A_FOLDER = (*_ON_THE_HUB, "best_model.pth", "model.pth")
_SPEECHBRAIN_FILES = ("encoder.ckpt", "masknet.ckpt", "decoder.ckpt")
_FILE_SUFFIXES = (*YAML_SUFFIXES, ".bin", ".ckpt", ".pt", ".pth")


@dataclasses.dataclass(frozen=True)
class Source:
    """A checkpoint.

    Attributes:
        label: Its name in messages.
        entry: The file that says what the network is.
        optional: Gives a file beside that one by name, or None.
    """

    label: str
    entry: Path
    optional: Callable[[str], Path | None]
    provenance: dict[str, str]

    def required(self, name: str) -> Path:
        if (path := self.optional(name)) is None:
            raise ModelError(f"{self.label}: has no {name}. A SepFormer needs {', '.join(_SPEECHBRAIN_FILES)}.")
        return path


def locate(source: PathLike) -> Source:
    """What is on disk comes before the hub."""
    path = Path(source).expanduser()
    if str(source) and path.exists():
        return _on_disk(path)
    name = hub.parse_name(source) if isinstance(source, str) and path.suffix not in _FILE_SUFFIXES else None
    if name is None:
        raise ModelError(f"{source}: there is no such file or folder, and it is not a name like owner/model.")
    repository = hub.Repository(*name)
    entry = repository.first_of(_ON_THE_HUB)
    return Source(str(source), entry, repository.optional, {"source": repository.name, "revision": entry.parent.name})


def _on_disk(path: Path) -> Source:
    folder = path if path.is_dir() else path.parent

    def beside(name: str) -> Path | None:
        return folder / name if (folder / name).is_file() else None

    if path.is_dir():
        entry = next(filter(None, map(beside, _IN_A_FOLDER)), None)
        if entry is None:
            raise ModelError(f"{path}: holds none of {', '.join(_IN_A_FOLDER)}. Give the checkpoint's own path.")
    elif path.name in _SPEECHBRAIN_FILES:
        if (entry := beside(_HYPERPARAMS)) is None:
            raise ModelError(f"{path}: is one part of a SpeechBrain model. Put the {_HYPERPARAMS} beside it.")
    else:
        entry = path
    # The rest of the path is nobody else's business, and exports carry the provenance.
    return Source(str(entry), entry, beside, {"source": one_line(f"{folder.resolve().name}/{entry.name}")})
