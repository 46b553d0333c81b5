"""Keeps a run at the shape that it started with, where its packaged recipe has changed since."""

from collections.abc import Mapping
from typing import Any

# A class, the setting that it gained, and the value that holds for a run that began without it.
_GAINED = (("BLSTM", "separate_directions", False),)


def settings_it_predates(architecture: Mapping[str, Any]) -> dict[str, str]:
    """A gin binding for each such setting, by its key in an architecture."""
    return {
        f"{part}.{setting}": f"{owner}.{setting} = {value!r}"
        for owner, setting, value in _GAINED
        for part, kind in architecture.items()
        if kind == owner and f"{part}.{setting}" not in architecture
    }
