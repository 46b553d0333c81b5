"""Reads a stranger's PyTorch file without running anything that it names."""

import pickle
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from kerasep.errors import Error, ModelError, first_line
from kerasep.importing.extra import import_extra

# Earlier releases have known ways around weights_only.
_OLDEST_TORCH = (2, 10)
_LFS_POINTER = b"version https://git-lfs"


class _NumberType:
    """Stands in for a pickled `numpy.dtype`."""

    def __init__(self, code: object, *_: object) -> None:
        self.code, self.byte_order = code, "="

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.byte_order = state[1]


def _number(kind: _NumberType, content: bytes) -> Any:
    code = f"{kind.byte_order}{kind.code}"
    if not re.fullmatch(r"[<>=|][biuf][1248]", code):
        raise ValueError(f"it holds a NumPy value of the type {kind.code!r}, which is not a number")
    return np.frombuffer(content, code).item()


class _Text(str):
    """Stands in for PyTorch's version, which is a string of a class of its own."""


# Asteroid stores PyTorch's version, and its scores as NumPy's numbers. They are read as a string and plain numbers.
_STAND_INS = [
    (_Text, "torch.torch_version.TorchVersion"),
    (_NumberType, "numpy.dtype"),
    (_number, "numpy.core.multiarray.scalar"),
    (_number, "numpy._core.multiarray.scalar"),
]


def import_torch() -> Any:
    torch = import_extra("torch")
    if torch.__version__ < _OLDEST_TORCH:
        needed = ".".join(map(str, _OLDEST_TORCH))
        raise Error(f"PyTorch {torch.__version__} cannot read a stranger's file safely. Upgrade it to {needed}.")
    return torch


def load(path: Path, label: str) -> Any:
    """The tensors and plain data in a file that `torch.save` wrote."""
    torch = import_torch()
    try:
        with path.open("rb") as file:
            if file.read(len(_LFS_POINTER)) == _LFS_POINTER:
                raise ModelError(f"{label}: is only a Git LFS pointer. Run `git lfs pull` in its folder.")
            file.seek(0)
            with torch.serialization.safe_globals(_STAND_INS), warnings.catch_warnings(action="ignore"):
                return torch.load(file, map_location="cpu", weights_only=True)
    except Error:
        raise
    except Exception as error:  # A damaged pickle can raise nearly anything.
        raise ModelError(f"{label}: {_fault(error)}") from None


def _fault(error: Exception) -> str:
    if isinstance(error, PermissionError):
        return f"cannot be read: {error.strerror}."
    if needed := re.search(r"GLOBAL ([\w.]+)", str(error)):
        return (
            f"is refused: reading it would run {needed[1]}, and only tensors and plain data are safe to read. "
            "If you trust the file, load it in its toolkit and save only the weights and settings."
        )
    if "TorchScript" in str(error):
        return "is refused: it is a TorchScript program, and only tensors and plain data are safe to read."
    # PyTorch's own message advises turning the protection off.
    cause = "it is not tensors and plain data" if isinstance(error, pickle.UnpicklingError) else first_line(error)
    return f"is damaged, or is not a PyTorch checkpoint: {cause.partition('. ')[0].rstrip('.')}."
