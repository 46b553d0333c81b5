"""A Keras model as a `Backend`, on whichever back end Keras runs."""

import functools
from typing import Any

import keras
import numpy as np

from kerasep import backends
from kerasep.runtime.backends.backend import Backend


class KerasBackend(Backend):
    """A `SeparationModel` in memory. It runs with the weights that the model has at each call."""

    def __init__(self, model: Any, name: str | None = None) -> None:
        self.model, self.name, self.metadata = model, name or model.name, model.metadata
        self._signatures = model.signatures()
        self.signatures = tuple(self._signatures)
        self.convertible = keras.config.backend() == "tensorflow"
        self._functions: dict[str, Any] = {}

    def run(self, signature: str, **arrays: np.ndarray) -> dict[str, np.ndarray]:
        if signature not in self._functions:
            function = self._streaming.step if signature == "stream" else self._signatures[signature].function
            shapes = {name: self.input_shape(signature, name) for name in arrays}
            self._functions[signature] = backends.current().for_inference(self.model, function, shapes)
        tensors = {name: keras.ops.convert_to_tensor(np.asarray(array, np.float32)) for name, array in arrays.items()}
        outputs = self._functions[signature](tensors)
        return {name: keras.ops.convert_to_numpy(tensor) for name, tensor in outputs.items()}

    def input_shape(self, signature: str, name: str) -> tuple[int | None, ...]:
        if signature != "stream":
            return (1, *self._signatures[signature].inputs[name])
        if name == "state":
            return (self._streaming.state_size,)
        return (1, self._streaming.block_length, *self._signatures["serving_default"].inputs["mixture"][1:])

    def for_rate(self, sample_rate: int) -> Backend:
        return self._full_band if self.metadata.sample_rate < min(sample_rate, self.model.full_band_rate or 0) else self

    def stream_layout(self) -> tuple[int, int, int]:
        return self._streaming.block_length, self._streaming.latency, self._streaming.state_size

    @functools.cached_property
    def _full_band(self) -> Backend:
        return KerasBackend(self.model.at_rate(self.model.full_band_rate), self.name)

    @functools.cached_property
    def _streaming(self) -> Any:
        return self.model.streaming()
