"""What a run is trained on and with, and how a later command differs from that."""

import dataclasses
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from kerasep.config import operative
from kerasep.training.fingerprints import Fingerprint

INIT_FROM = "--init_from"
LIMITS = ("max_steps", "max_minutes", "patience")

_SUIT_THE_MACHINE = ("checkpoint_minutes", "peer_timeout_seconds", "data_workers", "micro_batches", "xla", "callbacks")
_HAVE_FINGERPRINTS = ("init_from", "train_data", "valid_data")
_NOT_COMPARED = [f"Training.{name}" for name in (*LIMITS, *_SUIT_THE_MACHINE, *_HAVE_FINGERPRINTS)]
_NAME_FOLDERS = ("Mixing.noise", "Mixing.rooms", "Mixing.roles")


@dataclasses.dataclass(frozen=True)
class Experiment:
    """All that must stay the same from one command of a run to the next.

    Attributes:
        architecture: The model's config, flattened.
        settings: By their names in gin, or as flags.
        inputs: By the flag or setting that names them.
    """

    architecture: dict[str, Any]
    settings: dict[str, Any]
    inputs: dict[str, list[Fingerprint]]

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Experiment":
        inputs = {label: [Fingerprint(**one) for one in held] for label, held in stored.get("inputs", {}).items()}
        return cls(dict(stored["architecture"]), dict(stored.get("settings", {})), inputs)

    def difference(self, now: "Experiment", default_of: Callable[[str, Any], Any]) -> str | None:
        """The first way in which `now` departs from this, as the rest of a sentence about the run."""
        for change in _changes(self.architecture, now.architecture):
            return f"holds a different model: {change}"
        # gin leaves out a default that it cannot write down, and a release may add settings.
        before, after = (
            {name: _as_json(default_of(name, value)) for name, value in theirs.items()} | ours
            for ours, theirs in ((self.settings, now.settings), (now.settings, self.settings))
        )
        for change in _changes({name: before[name] for name in (*now.settings, *before)}, after):
            return f"was trained with other settings: {change}"
        for label in (label for label in now.inputs if label in self.inputs):
            old, new = self.inputs[label], now.inputs[label]
            if len(old) != len(new) or not all(map(Fingerprint.matches, old, new)):
                was, now_is = (", ".join(each.name for each in held) or "not given" for held in (old, new))
                change = f"{was} has changed since" if was == now_is else f"it was {was} and is now {now_is}"
                return f"was trained with another {label}: {change}"
        return None


def settings_in(operative_gin: str) -> dict[str, Any]:
    """Folders may move, so their fingerprints stand for them."""
    settings = operative.training_settings(operative_gin, _NOT_COMPARED)
    return {name: "given" if name in _NAME_FOLDERS and value else value for name, value in settings.items()}


def architecture_of(config: Any, prefix: str = "") -> dict[str, Any]:
    """A model's config as a flat dictionary, without what may differ from one command to the next."""
    if not isinstance(config, dict):
        return {prefix: _as_json(config)}
    if "class_name" in config:
        return {prefix: config["class_name"], **architecture_of(config["config"], prefix)}
    flat = {}
    for key, value in config.items():
        if key not in ("name", "dtype", "format_version", "recompute", "layers", "input_layers", "output_layers"):
            flat.update(architecture_of(value, f"{prefix}.{key}".lstrip(".")))
    return flat


def _changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    """A name that either lacks does not count."""
    for name, value in before.items():
        if name in now and now[name] != value:
            yield f"{name} was {value!r} and is now {now[name]!r}"


def _as_json(value: Any) -> Any:
    return json.loads(json.dumps(value, default=lambda other: getattr(other, "__name__", repr(other))))
