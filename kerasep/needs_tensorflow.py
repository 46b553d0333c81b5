"""Importing this fails in one line if Keras has another back end, before Keras can fail in its own words."""

import json
import os
import sys
from pathlib import Path

from kerasep.errors import Error


class BackendError(Error, ImportError):
    """Keras does not run on TensorFlow in this process."""


def _backend() -> object:
    """The back end that Keras has, or will choose when it is imported."""
    if keras := sys.modules.get("keras"):
        return keras.config.backend()
    if named := os.environ.get("KERAS_BACKEND"):
        return named
    try:
        settings = Path(os.environ.get("KERAS_HOME", "~/.keras")).expanduser() / "keras.json"
        return json.loads(settings.read_bytes())["backend"]
    except (OSError, ValueError, LookupError, RuntimeError):
        return "tensorflow"


if (_chosen := _backend()) != "tensorflow":
    raise BackendError(
        f"kerasep's layers, losses and models need Keras's TensorFlow back end, not {_chosen!r}. "
        "Set KERAS_BACKEND=tensorflow before Keras is imported."
    )
