"""Resumes run folders whose `run.json` holds no settings: their operative config is all that says how they train."""

import fnmatch
import re
from collections.abc import Mapping, Sequence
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
# A recipe, the name under which a run records a value that the recipe no longer gives, that value, and its setting.
_DROPPED_VALUES = (
    ("*", "Mixing.speaker_weights", {"so*": 0.3}, "Mixing.speaker_weights"),
    ("papers/uss_*.gin", "Mixing.level_difference_db", [-5.0, 5.0], "Mixing.level_difference_db"),
    ("*", "masker.norm", "cumulative", "TDCN.norm"),
    ("*", "masker.input_norm", "cumulative", "TDCN.input_norm"),
    ("operative_config.gin", "masker.norm", "cumulative", "MASKER/TDCN.norm"),
    ("operative_config.gin", "masker.input_norm", "cumulative", "MASKER/TDCN.input_norm"),
)
_SEED = "seed_generator_state"
_RETIRED_SETTING = re.compile(r"^MODEL/Wavesplit\.(listener|pooling_frames) = .*\n", re.MULTILINE)


def recipe_was_replaced(gin_files: Sequence[str], recorded: Mapping[str, Any]) -> bool:
    """Whether the command that began the run no longer describes it. `recorded` is its architecture and settings."""
    return any(
        _names(gin_files, recipe) and all(recorded.get(name) == value for name, value in marks.items())
        for recipe, marks in _REPLACED_RECIPES.items()
    )


def bindings_it_began_with(gin_files: Sequence[str], recorded: Mapping[str, Any]) -> list[str]:
    return [
        f"{setting} = {value!r}"
        for recipe, name, value, setting in _DROPPED_VALUES
        if _names(gin_files, recipe) and recorded.get(name) == value
    ]


def without_retired_settings(gin_text: str) -> str:
    """gin can no longer build a Wavesplit with a listener, so its config leaves the model to the run folder."""
    if "\nMODEL/Wavesplit.listener = @" in gin_text:
        gin_text = gin_text.replace("\nMODEL = @Wavesplit()\n", "\n")
    return _RETIRED_SETTING.sub("", gin_text)


def completed(checkpoint: dict[str, Any], variables: Mapping[str, Any]) -> dict[str, Any]:
    """The first checkpoints have no names, and hold the variables in Keras's order. Wavesplit's have no seed."""
    lacks_seeds = len(checkpoint) < len(variables)
    seeds = {name: one.numpy() for name, one in variables.items() if lacks_seeds and one.name == _SEED}
    by_place = {f"arr_{number}": name for number, name in enumerate(name for name in variables if name not in seeds)}
    return seeds | {by_place.get(key, key): value for key, value in checkpoint.items()}


def _names(gin_files: Sequence[str], recipe: str) -> bool:
    return any(fnmatch.fnmatchcase("/" + name.replace("\\", "/"), f"*/{recipe}") for name in gin_files)
