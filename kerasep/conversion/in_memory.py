"""Runs a stored Keras model's stream on LiteRT, since TensorFlow takes longer to start a step than to compute it."""

import functools
import logging
import threading
from typing import Any

import numpy as np

from kerasep.errors import ModelError
from kerasep.runtime.backends.backend import STREAM, Backend
from kerasep.runtime.backends.litert import LiteBackend

logger = logging.getLogger(__name__)

_converting = threading.Lock()


def with_converted_stream(backend: Backend, threads: int | None) -> Backend:
    """Any back end but a Keras model on TensorFlow stays as it is."""
    return _ConvertedStream(backend, threads) if backend.convertible else backend


class _ConvertedStream(Backend):
    def __init__(self, keras: Any, threads: int | None) -> None:
        self._keras, self._threads, self.model = keras, threads, keras.model
        self.name, self.metadata, self.signatures = keras.name, keras.metadata, keras.signatures
        self._stepper: Backend | None = None

    def run(self, signature: str, **arrays: np.ndarray) -> dict[str, np.ndarray]:
        return (self._stream() if signature == STREAM else self._keras).run(signature, **arrays)

    def input_shape(self, signature: str, name: str) -> tuple[int | None, ...]:
        return self._keras.input_shape(signature, name)

    def for_rate(self, sample_rate: int) -> Backend:
        return self if self._keras.for_rate(sample_rate) is self._keras else self._full_band

    def stream_layout(self) -> tuple[int, int, int]:
        layout = self._keras.stream_layout()
        self._stream()  # Now, so that the first live block does not wait for it.
        return layout

    @functools.cached_property
    def _full_band(self) -> Backend:
        return _ConvertedStream(self._keras.for_rate(self.model.full_band_rate), self._threads)

    def _stream(self) -> Backend:
        if self._stepper is None:
            with _converting:
                self._stepper = self._stepper or self._converted()
        return self._stepper

    def _converted(self) -> Backend:
        from kerasep.backends.tensorflow import modes
        from kerasep.conversion import parity, tflite
        from kerasep.conversion.plan import Plan

        try:
            with modes.for_cpu():
                plan = Plan.of(self.model, streaming=True).only(STREAM)
                converted = LiteBackend(tflite.convert(plan), self._threads or 1, self.name)
                parity.check(converted, plan, parity.trials(plan))
        except ModelError as error:  # A layer of the user's own may have no form in TFLite.
            logger.info("%s: streams on TensorFlow, which is slower: %s", self.name, error)
            return self._keras
        return converted
