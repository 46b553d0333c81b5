"""What `kerasep inspect` says about a model."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kerasep.catalogue import preset_files
from kerasep.errors import ModelError, SettingError
from kerasep.host import quiet
from kerasep.metadata import Metadata
from kerasep.runtime.backends.opening import open_backend

_Rows = list[tuple[str, str]]


def inspect(name: str, bindings: Sequence[str] = (), plot: str | None = None) -> str:
    """Describes any MODEL or a gin file, and draws the encoder's filters into `plot`."""
    model, metadata = _open(name, bindings)
    rows = [("Model", name), *_interface(metadata)]
    if model is None:
        if plot:
            raise ModelError(f"{name}: is an export. Plot the filters of the run folder or .keras file it came from.")
        rows += _of_export(metadata)
    else:
        rows += _of_network(model)
    if plot:
        from kerasep.conversion.inspection_filters import plot_filters

        plot_filters(model, Path(plot))
        rows.append(("Wrote", plot))
    return "\n".join(f"{label:<17}{text}" for label, text in rows)


def _open(name: str, bindings: Sequence[str]) -> tuple[Any, Metadata]:
    """The Keras model, or None for an export, and the metadata."""
    if bindings and not name.endswith(".gin"):
        raise SettingError(f"--gin_param is for a gin file, and {name} is none.")
    if name.endswith(".gin") or name in preset_files.names():
        quiet.import_tensorflow()
        from kerasep import models

        model = models.from_gin(name, bindings) if name.endswith(".gin") else models.from_preset(name)
        return model, model.metadata
    backend = open_backend(name)
    return getattr(backend, "model", None), backend.metadata


def _interface(metadata: Metadata) -> _Rows:
    channels = "mono" if metadata.channels == 1 else f"{metadata.channels} channels"
    length = f"{metadata.samples:,} samples" if metadata.samples else "any length"
    return [
        ("Input", f"{metadata.sample_rate} Hz, {channels}, {length}"),
        ("Sources", ", ".join(metadata.source_names) + ("" if metadata.ordered else " (in no fixed order)")),
        *metadata.describe_provenance(),
    ]


def _of_export(metadata: Metadata) -> _Rows:
    delay = "the whole signal: it was exported without --streaming"
    if metadata.block_length:
        delay = _stream_delay(metadata.block_length, metadata.latency or 0, metadata.sample_rate)
    return [("Delay", delay), ("Note", "For parameters, cost and receptive field, inspect the model it came from.")]


def _of_network(model: Any) -> _Rows:
    from kerasep.conversion.inspection_cost import multiplications_per_second

    trainable = sum(math.prod(weight.shape) for weight in model.trainable_weights)
    fixed = sum(math.prod(weight.shape) for weight in model.non_trainable_weights)
    parts = [type(model).__name__]
    if basis := getattr(model, "basis", None):
        parts.append(f"{type(basis).__name__} (window {basis.window_length}, hop {basis.hop_length})")
        parts.append(type(model.masker).__name__)
    return [
        ("System", ", ".join(parts)),
        ("Parameters", f"{trainable:,} trainable" + (f", {fixed:,} fixed" if fixed else "")),
        ("Cost", f"{_rounded(multiplications_per_second(model))} multiply-adds for each second of input"),
        ("Receptive field", _receptive_field(model)),
        ("Delay", _delay(model)),
    ]


def _receptive_field(model: Any) -> str:
    if (context := model.context()) is None:
        return "unbounded"
    past, future = (_duration(samples, model.sample_rate) for samples in context)
    return f"{_duration(sum(context) + 1, model.sample_rate)}: {past} back and {future} ahead, not counting norms"


def _delay(model: Any) -> str:
    try:
        stream = model.streaming()
    except ModelError as error:
        return f"the whole signal. {error}"
    return _stream_delay(stream.block_length, stream.latency, model.sample_rate)


def _stream_delay(block_length: int, latency: int, sample_rate: int) -> str:
    total = _duration(block_length + latency, sample_rate)
    return f"{total} as a stream: blocks of {block_length} samples, {latency} samples late"


def _duration(samples: int, sample_rate: int) -> str:
    seconds = samples / sample_rate
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1000 * seconds:.1f} ms"


def _rounded(count: float) -> str:
    size, word = next((pair for pair in ((1e9, "billion"), (1e6, "million")) if count >= pair[0]), (1e3, "thousand"))
    return f"{count / size:,.2f} {word}"
