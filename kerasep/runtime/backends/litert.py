"""The back end for TFLite files."""

import contextlib
import copy
import os
import threading
from pathlib import Path

import numpy as np

from kerasep.errors import ModelError, first_line
from kerasep.host import quiet
from kerasep.runtime.backends import checksums, tflite_metadata
from kerasep.runtime.backends.backend import Backend

_MOST_DEFAULT_THREADS = 8


class LiteBackend(Backend):
    """A TFLite file on LiteRT: with XNNPACK, or on LiteRT's own kernels alone, as older runtimes run most files."""

    def __init__(
        self, file: Path | bytes, threads: int | None = None, name: str | None = None, xnnpack: bool = True
    ) -> None:
        self.name = name or str(file)
        content = file if isinstance(file, bytes) else file.read_bytes()
        self.metadata = tflite_metadata.parse(content, self.name)
        if not checksums.check_tflite(content, self.name):
            from kerasep.earlier import exports

            content = exports.mended(content, self.name)
        self._content, self._xnnpack = content, xnnpack
        self._start(threads or _available_cores())

    def with_threads(self, threads: int) -> "LiteBackend":
        """The same file on an interpreter of its own."""
        other = copy.copy(self)
        other._start(threads)
        return other

    def _start(self, threads: int) -> None:
        from ai_edge_litert.interpreter import Interpreter, OpResolverType

        self.threads = threads
        kernels = OpResolverType.AUTO if self._xnnpack else OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES
        try:
            with quiet.silenced_stderr():
                self._interpreter = Interpreter(
                    model_content=self._content,
                    num_threads=threads,
                    experimental_op_resolver_type=kernels,
                )
                self.signatures = tuple(self._interpreter.get_signature_list())
                self._runners = {key: self._interpreter.get_signature_runner(key) for key in self.signatures}
        except (ValueError, RuntimeError) as error:
            raise ModelError(f"{self.name}: is damaged, or needs a newer LiteRT: {first_line(error)}") from None
        self._started: set[str] = set()
        self._lock = threading.Lock()  # an interpreter has one set of buffers

    def run(self, signature: str, **arrays: np.ndarray) -> dict[str, np.ndarray]:
        inputs = {name: np.ascontiguousarray(array, np.float32) for name, array in arrays.items()}
        # LiteRT announces its delegate the first time.
        with self._lock, contextlib.nullcontext() if signature in self._started else quiet.silenced_stderr():
            self._started.add(signature)
            try:
                return self._runners[signature](**inputs)
            except (ValueError, RuntimeError) as error:
                raise ModelError(f"{self.name}: LiteRT cannot run it: {first_line(error)}") from None

    def input_shape(self, signature: str, name: str) -> tuple[int | None, ...]:
        shape = self._runners[signature].get_input_details()[name]["shape_signature"]
        return tuple(int(size) if size >= 0 else None for size in shape)


def _available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_DEFAULT_THREADS)
