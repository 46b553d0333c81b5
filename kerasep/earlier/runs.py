"""Resumes run folders whose `run.json` holds no settings: their operative config is all that says how they train."""

import fnmatch
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

# Packaged recipes that are gone or have become other recipes, each with what marks a run that it made.
_REPLACED_RECIPES: dict[str, dict[str, Any]] = {
    "presets/*/stage*.gin": {},
    "presets/speech*.gin": {"masker": "TDCN"},
    "presets/sounds2.gin": {"masker": "TDCN"},
    "small/*wavesplit.gin": {"listener": "SpeakerStack"},
    "small/attractor_blstm.gin": {"masker": "BLSTM", "masker.units": 128},
    "small/attractor_cnn.gin": {"masker": "DilatedCNN", "masker.filters": 16},
    "data/variable_sources.gin": {"Mixing.silent_probability": 0.3},
}
# A recipe, and a value that it no longer sets.
_DROPPED_VALUES = (
    ("*", "Mixing.speaker_weights", {"so*": 0.3}),
    ("papers/uss_*.gin", "Mixing.level_difference_db", [-5.0, 5.0]),
)
_RETIRED_SETTING = re.compile(r"^MODEL/Wavesplit\.(listener|pooling_frames) = .*\n", re.MULTILINE)


def recipe_was_replaced(gin_files: Sequence[str], recorded: Mapping[str, Any]) -> bool:
    """Whether the command that began the run no longer describes it. `recorded` is its architecture and settings."""
    return any(
        _names(gin_files, recipe) and all(recorded.get(name) == value for name, value in marks.items())
        for recipe, marks in _REPLACED_RECIPES.items()
    )


def bindings_it_began_with(gin_files: Sequence[str], recorded: Mapping[str, Any]) -> list[str]:
    return [
        f"{name} = {value!r}"
        for recipe, name, value in _DROPPED_VALUES
        if _names(gin_files, recipe) and recorded.get(name) == value
    ]


def without_retired_settings(gin_text: str) -> str:
    """gin can no longer build a Wavesplit with a listener, so its config leaves the model to the run folder."""
    if "\nMODEL/Wavesplit.listener = @" in gin_text:
        gin_text = gin_text.replace("\nMODEL = @Wavesplit()\n", "\n")
    return _RETIRED_SETTING.sub("", gin_text)


def with_names(checkpoint: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """The first checkpoints have no names, and hold the variables in Keras's order."""
    by_place = {f"arr_{number}": name for number, name in enumerate(names)}
    return {by_place.get(key, key): value for key, value in checkpoint.items()}


def _names(gin_files: Sequence[str], recipe: str) -> bool:
    return any(fnmatch.fnmatchcase("/" + name.replace("\\", "/"), f"*/{recipe}") for name in gin_files)
