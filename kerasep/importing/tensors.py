"""Hands out a checkpoint's tensors, each exactly once, in the layouts of kerasep's layers."""

from typing import Any

import numpy as np

from kerasep.errors import ModelError
from kerasep.importing import torch_files
from kerasep.importing.blueprint import Weights

_MOST_NAMED = 3


class Tensors:
    """A state dictionary. Every size is checked here, so settings cannot ask for more memory than the file takes."""

    def __init__(self, state: Any, label: str) -> None:
        self._torch = torch_files.import_torch()
        self._label = label
        if not isinstance(state, dict) or not all(map(self._torch.is_tensor, state.values())):
            raise ModelError(f"{label}: its weights are not a dictionary of tensors.")
        self._left = dict(state)

    def take(self, name: str, *shape: int) -> np.ndarray:
        if name not in self._left:
            raise ModelError(f"{self._label}: has no tensor {name!r}, which its settings call for.")
        tensor = self._left.pop(name)
        if tensor.layout != self._torch.strided or tensor.is_nested or tensor.is_meta:
            raise self.error(name, "is not an ordinary dense tensor")
        if tuple(tensor.shape) != shape:
            raise self.error(name, f"has the shape {tuple(tensor.shape)}, and its settings call for {shape}")
        if tensor.nbytes > tensor.untyped_storage().nbytes():
            raise self.error(name, "claims more values than the file holds")
        if shape and not tensor.is_floating_point():
            raise self.error(name, f"holds {tensor.dtype}, not real numbers")
        value = tensor.detach().float().numpy()
        if not np.isfinite(value).all():
            raise self.error(name, "holds NaN or infinity")
        return value

    def rows(self, name: str) -> int:
        """The length of a table whose size no setting gives."""
        return len(self._left[name][0]) if name in self._left and self._left[name].ndim == 3 else 0

    def projection(self, name: str, inputs: int, outputs: int, taps: int = 0, bias: bool = True) -> Weights:
        """A linear layer, or a convolution with `taps` axes of size 1."""
        kernel = self.take(f"{name}.weight", outputs, inputs, *[1] * taps).reshape(outputs, inputs).T
        return {"kernel": kernel} | ({"bias": self.take(f"{name}.bias", outputs)} if bias else {})

    def norm(self, name: str, *shape: int, spelt: tuple[str, str] = ("weight", "bias")) -> Weights:
        gain, bias = (self.take(f"{name}.{part}", *shape).ravel() for part in spelt)
        return {"gain": gain, "bias": bias}

    def prelu(self, name: str) -> Weights:
        return {"slope": self.take(f"{name}.weight", 1)}

    def filters(self, name: str, count: int, length: int) -> np.ndarray:
        """Single-channel filters, as `(taps, 1, filters)`."""
        return self.take(name, count, 1, length).T

    def finish(self) -> None:
        """A tensor that is left over belongs to something that the import would leave out."""
        if self._left:
            names = ", ".join(repr(name)[:80] for name in list(self._left)[:_MOST_NAMED])
            more = f" and {len(self._left) - _MOST_NAMED} more" if len(self._left) > _MOST_NAMED else ""
            raise ModelError(f"{self._label}: holds tensors that its settings have no place for: {names}{more}.")

    def error(self, name: str, fault: str) -> ModelError:
        return ModelError(f"{self._label}: its tensor {name!r} {fault}.")
