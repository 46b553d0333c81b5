"""The file that an Asteroid model's `serialize()` gives."""

import logging
import re
import reprlib
from pathlib import Path
from typing import Any

from kerasep.errors import ModelError
from kerasep.importing import asteroid_maskers, torch_files
from kerasep.importing.blueprint import Blueprint, under
from kerasep.importing.cards import Card, one_line
from kerasep.importing.settings import Settings
from kerasep.importing.tensors import Tensors
from kerasep.metadata import MAX_SAMPLE_RATE, MAX_SOURCES, numbered_names

_LOG = logging.getLogger(__name__)
# Each class's masker, and its default number of filters.
_CLASSES = {"ConvTasNet": ("TDCN", asteroid_maskers.tdcn, 512), "DPRNNTasNet": ("DPRNN", asteroid_maskers.dprnn, 64)}
_DEFAULT_RATE = 8000
_CUMULATIVE_NORM_MENDED = (0, 6, 1)


def read(path: Path, label: str, card: Card) -> Blueprint:
    stored = torch_files.load(path, label)
    name = _class_name(stored, label)
    masker, read_masker, default_filters = _CLASSES[name]
    settings, tensors = Settings(stored["model_args"], name, label), Tensors(stored["state_dict"], label)

    settings.expect("fb_name", "free", "free", "FreeFB")
    num_sources = settings.count("n_src", most=MAX_SOURCES)
    num_filters, window = settings.count("n_filters", default_filters), settings.count("kernel_size", 16)
    hop = settings.count("stride", window // 2 if settings.gives("stride") else 8, most=window)
    # Asteroid 0.3.0 had no such setting, and no activation.
    activation = settings.choice("encoder_activation", None, {None: "linear", "linear": "linear", "relu": "relu"})
    for size in ("in_chan", "out_chan"):
        settings.expect(size, None, None, num_filters)
    sample_rate = _sample_rate(settings, stored, card, label)
    arguments, weights = read_masker(settings, tensors, num_sources, num_filters)
    if arguments["norm"] == "cumulative":
        _check_cumulative_norm(stored, label)
    filters = {
        ours: tensors.filters(f"{theirs}.filterbank._filters", num_filters, window)
        for ours, theirs in (("analysis", "encoder"), ("synthesis", "decoder"))
    }
    settings.finish()
    tensors.finish()
    return Blueprint(
        {"num_filters": num_filters, "window_length": window, "hop_length": hop, "activation": activation},
        masker,
        arguments,
        under("basis", filters) | under("masker", weights),
        _source_names(stored, num_sources),
        sample_rate,
        {"network": f"Asteroid {name}", **_terms(stored)},
    )


def _class_name(stored: Any, label: str) -> str:
    kinds = {"model_name": str, "model_args": dict, "state_dict": dict}
    if missing := [key for key, kind in kinds.items() if not isinstance(_at(stored, key), kind)]:
        raise ModelError(
            f"{label}: is not a model that Asteroid serialised: it has no {', '.join(missing)}. "
            "Save one with torch.save(model.serialize(), path), or give a SpeechBrain model's folder."
        )
    if stored["model_name"] not in _CLASSES:
        name = reprlib.repr(stored["model_name"])
        raise ModelError(f"{label}: Asteroid's {name} is not supported. kerasep imports {' and '.join(_CLASSES)}.")
    return stored["model_name"]


def _at(data: Any, *keys: str) -> Any:
    for key in keys:
        data = data.get(key) if isinstance(data, dict) else None
    return data


def _sample_rate(settings: Settings, stored: Any, card: Card, label: str) -> int | None:
    """Recipes long left the model's own rate at Asteroid's default, which counts only if their data confirms it."""
    own = settings.count("sample_rate", 0, least=0, most=MAX_SAMPLE_RATE) or None
    of_data = _at(stored, "infos", "training_config", "data", "sample_rate") or card.sample_rate
    if own not in (None, _DEFAULT_RATE):
        return own
    if not of_data:
        return None
    rate = Settings({"sample_rate": of_data}, "training data", label).count("sample_rate", most=MAX_SAMPLE_RATE)
    if own and rate != own:
        _LOG.warning("%s holds Asteroid's default rate of %d Hz, but was trained at %d Hz.", label, own, rate)
    return rate


def _check_cumulative_norm(stored: Any, label: str) -> None:
    version = _at(stored, "infos", "software_versions", "asteroid_version")
    numbers = re.match(r"(\d{1,4})\.(\d{1,4})\.(\d{1,4})", version) if isinstance(version, str) else None
    if numbers and tuple(map(int, numbers.groups())) < _CUMULATIVE_NORM_MENDED:
        raise ModelError(
            f"{label}: norm_type='cgLN' from Asteroid {numbers[0]} is not supported. "
            "Before 0.6.1 that norm computed another variance, and the weights depend on it."
        )


def _source_names(stored: Any, num_sources: int) -> tuple[str, ...]:
    task, dataset = (stored[key] if isinstance(stored.get(key), str) else "" for key in ("task", "dataset"))
    if dataset == "DAMP-VSEP" and num_sources <= 2:
        return ("vocals", "accompaniment")[:num_sources]
    return ("speech",) if task.startswith("enh") and num_sources == 1 else numbered_names(num_sources)


def _terms(stored: Any) -> dict[str, str]:
    """The notice that Asteroid writes into a published file, and the licences of the training data."""
    terms = {}
    if isinstance(note := _at(stored, "infos", "license_note"), str):
        terms["notice"] = one_line(re.sub(r"<[^<>]*>", "", note))
        if stated := re.search(r"is licensed under (.+?) by ", terms["notice"]):
            terms["license"] = stated[1]
    licenses = stored["licenses"] if isinstance(stored.get("licenses"), list) else []
    pairs = [(_at(entry, "title"), _at(entry, "license")) for entry in licenses]
    if named := [f"{title}: {name}" for title, name in pairs if isinstance(title, str) and isinstance(name, str)]:
        terms["data_licenses"] = one_line("; ".join(named))
    return terms
