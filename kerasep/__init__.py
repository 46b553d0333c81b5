"""Source separation for Keras. Importing this package does not import TensorFlow."""

import importlib
import os
from typing import TYPE_CHECKING, Any, Literal

from kerasep.errors import Error
from kerasep.host.memory import keep_freed_memory

if TYPE_CHECKING:
    from kerasep.runtime import Separator, Stream, read_rttm

__version__ = "0.2.0"
__all__ = ["Error", "Separator", "Stream", "keep_freed_memory", "load", "read_rttm"]

_SUBPACKAGES = ("audio", "data", "evaluation", "layers", "losses", "models")


def load(
    model: str | os.PathLike[str] | Any, *, threads: int | None = None, num_sources: int | Literal["auto"] | None = None
) -> "Separator":
    """Opens a model for separating. A preset or a `.tflite` file runs on LiteRT, without TensorFlow.

    Arguments:
        model: A preset's name, a run folder, a `.keras` or `.tflite` file, a SavedModel or its parent folder, or a
            kerasep model in memory.
        threads: By default one for each core, up to 8.
        num_sources: How many talkers to find, for a model that knows voices or an attractor network. The former also
            takes "auto", and then counts them in each recording.
    """
    from kerasep.conversion.in_memory import with_converted_stream
    from kerasep.runtime import Separator
    from kerasep.runtime.backends.opening import open_backend

    backend = open_backend(model, threads, None if num_sources == "auto" else num_sources)
    # The weights of a model in memory may still change.
    is_stored = isinstance(model, str | os.PathLike)
    return Separator(with_converted_stream(backend, threads) if is_stored else backend, num_sources)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"kerasep.{name}")
    if name in ("Separator", "Stream", "read_rttm"):
        return getattr(importlib.import_module("kerasep.runtime"), name)
    raise AttributeError(f"module 'kerasep' has no attribute {name!r}")
