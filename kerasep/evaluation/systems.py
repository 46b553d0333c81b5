"""What can be scored: a model, run in one of three ways, or an oracle."""

import abc
import os
from pathlib import Path
from typing import Any

import numpy as np

import kerasep
from kerasep.data import Example
from kerasep.errors import ModelError, SettingError, check_choice
from kerasep.evaluation.oracles import DEFAULT_WINDOW_MS, ORACLES, apply_oracle
from kerasep.evaluation.trial import Trial
from kerasep.runtime import Separator
from kerasep.runtime.stream import streamed

INFERENCES = ("separate", "whole", "stream")
_LONGEST_WINDOW_MS = 10_000


class System(abc.ABC):
    """Turns a mixture into outputs.

    Attributes:
        name: As the user gave it.
        ordered: Whether output k is meant for reference k.
        settings: How it is run, for `summary.json`.
        runs: Whether it can separate any mixture, and not only the data's own.
    """

    runs = True
    name: str
    ordered: bool
    settings: dict[str, object]

    @abc.abstractmethod
    def separate(self, example: Example) -> np.ndarray:
        """`(outputs, samples[, channels])`."""

    def trial(self, example: Example) -> Trial:
        outputs = self.separate(example)
        if not np.isfinite(outputs).all():
            raise ModelError(
                f"{self.name}: gave NaN or infinite samples for {example.name}. Its training may have diverged."
            )
        return Trial.match(example, outputs, ordered=self.ordered)


class Oracle(System):
    """An ideal mask."""

    ordered = True

    def __init__(self, name: str, window_ms: float = DEFAULT_WINDOW_MS) -> None:
        check_choice("An oracle", name, ORACLES)
        if not 0 < window_ms <= _LONGEST_WINDOW_MS:
            raise SettingError(f"--oracle_window_ms must be above 0 and at most {_LONGEST_WINDOW_MS}, not {window_ms}.")
        self.name = name
        self.window_ms = window_ms
        self.settings = {"oracle_window_ms": window_ms}

    def separate(self, example: Example) -> np.ndarray:
        return apply_oracle(self.name, example, self.window_ms)


class Model(System):
    """A trained separator, given examples at its own rate and channel count.

    Args:
        inference: "separate" runs it as `kerasep separate` does, which takes a long input in pieces. "whole" makes one
            pass over any length, as papers do. "stream" feeds `Separator.stream()`.
    """

    def __init__(self, name: str, separator: Separator, inference: str = "separate") -> None:
        check_choice("--inference", inference, INFERENCES)
        self.name = name
        self.separator = separator
        self.inference = inference
        self.ordered = separator.metadata.ordered
        self.settings = {"inference": inference}
        if inference == "stream":
            separator.stream()  # Refuses a model that cannot, before any data is read.
        if inference == "whole" and separator.talker_count:
            raise SettingError(f"--inference=whole gives {name}'s own number of sources. Leave out --num_sources.")
        if inference == "whole" and separator.metadata.samples:
            raise ModelError(f"{name}: was exported for one length, so it cannot take --inference=whole.")

    def separate(self, example: Example) -> np.ndarray:
        if self.inference == "whole":
            return self.run("serving_default", mixture=example.mixture)["sources"]
        if self.inference == "stream":
            return streamed(self.separator.stream(), example.mixture)
        return self.separator.separate(example.mixture, example.sample_rate)

    def run(self, signature: str, **inputs: np.ndarray) -> dict[str, np.ndarray]:
        """Calls one of the model's signatures, without the batch axis."""
        outputs = self.separator.backend.run(signature, **{name: array[None] for name, array in inputs.items()})
        return {name: array[0] for name, array in outputs.items()}


def open_system(
    model: Any, *, inference: str = "separate", num_sources: int | None = None, window_ms: float = DEFAULT_WINDOW_MS
) -> System:
    """Opens any MODEL, a model in memory, or an oracle by its name."""
    if not isinstance(model, str):
        separator = model if isinstance(model, Separator) else kerasep.load(model, num_sources=num_sources)
        return Model(
            os.fspath(model) if isinstance(model, os.PathLike) else separator.backend.name, separator, inference
        )
    if model in ORACLES or (model.startswith("oracle") and not Path(model).exists()):
        if inference != "separate":
            raise SettingError(f"--inference={inference} is for models, and {model} is an oracle.")
        return Oracle(model, window_ms)
    return Model(model, kerasep.load(model, num_sources=num_sources), inference)
