"""Scores, oracles, analyses and reports. This package does not import TensorFlow."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kerasep.evaluation.analyses import Analysis
    from kerasep.evaluation.library import evaluate
    from kerasep.evaluation.page import Section, Table
    from kerasep.evaluation.trial import Trial

__all__ = ["Analysis", "Section", "Table", "Trial", "evaluate"]

# `export` scores too, and should not wait for Matplotlib.
_HOMES = {"Analysis": "analyses", "Section": "page", "Table": "page", "Trial": "trial", "evaluate": "library"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
