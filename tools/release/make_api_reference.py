"""Usage: python tools/release/make_api_reference.py

Writes docs/api.md from the docstrings, and tests/public_api.txt from the signatures.
"""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kerasep.config import Training, schedules
from kerasep.host import files

ROOT = Path(__file__).resolve().parents[2]
_PACKAGES = ("kerasep", *(f"kerasep.{name}" for name in ("models", "layers", "losses", "data", "audio", "evaluation")))
# What users call or read. The other methods of layers and models are how the parts talk to each other.
_METHODS = {
    "Separator": ("separate", "centroids", "stream", "sample_rate", "channels", "source_names", "latency"),
    "Stream": ("push", "flush"),
    "SeparationModel": (
        "compile",
        "separate",
        "training_pass",
        "streaming",
        "context",
        "with_num_sources",
        "signal_loss",
    ),
    "Basis": ("features", "apply_masks", "decode", "decode_sources"),
    "LearnedBasis": ("sort_filters",),
    "Masker": ("hidden",),
    "PIT": ("adopt", "advance", "attention_matrix"),
    "SignalLoss": ("paired", "pairwise"),
    "Assignment": ("loss",),
    "MixtureSet": ("extent", "read", "window"),
    "Batches": ("dataset", "iterate", "batch"),
    "Analysis": ("observe", "finish", "refuse"),
    "Trial": ("scores",),
    "tfio": ("decode",),
    "transforms": (
        *("Scene", "Sometimes", "Timbre", "Flip", "Turns", "Sparse", "SilentSources"),
        *("Telephone", "LowPass", "Codec", "Offset", "Mute"),
    ),
}


def public() -> Iterator[tuple[str, str, Any]]:
    """Each public thing's section, name and value."""
    for package in _PACKAGES:
        module = importlib.import_module(package)
        for name in sorted(module.__all__):
            if inspect.ismodule(value := getattr(module, name)):
                yield from ((package, f"{name}.{inner}", getattr(value, inner)) for inner in _METHODS[name])
                continue
            yield package, name, value
            for method in _METHODS.get(name, ()):
                yield package, f"{name}.{method}", getattr(value, method)
    for setting in (Training, *schedules.ALL):
        yield "Training settings", setting.__name__, setting


def signature(name: str, value: Any) -> str:
    if isinstance(value, property) or (isinstance(value, type) and issubclass(value, Exception)):
        return name
    if inspect.isabstract(value) and value.__init__ is object.__init__:
        return f"{name}()"
    found = inspect.signature(value.__init__ if isinstance(value, type) else value)  # type: ignore[misc]
    parameters = [each.replace(annotation=each.empty) for each in found.parameters.values() if each.name != "self"]
    text = str(found.replace(parameters=parameters, return_annotation=found.empty))
    return name + re.sub(r"<class '[\w.]*?(\w+)'>", r"\1", text)


def markdown(docstring: str) -> str:
    """Turns a Google-style docstring's indented sections into lists and code."""
    paragraphs = []
    for paragraph in docstring.split("\n\n"):
        heading, _, body = paragraph.partition("\n")
        if heading == "Example:":
            paragraph = f"```pycon\n{inspect.cleandoc(chr(10) + body)}\n```"
        elif heading.endswith(":") and body.startswith("    "):
            items = re.sub(r"^    (\S[^:\n]*):", r"- `\1`:", re.sub(r"\n {8,}", " ", body), flags=re.MULTILINE)
            paragraph = f"{heading}\n\n{items}"
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def reference() -> str:
    parts = [
        "# API reference",
        "Made from the docstrings by `tools/release/make_api_reference.py`. What is not here is private.",
    ]
    for section, name, value in public():
        if f"## {section}" not in parts:
            parts.append(f"## {section}")
        parts += [f"### {name}", f"```text\n{signature(name, value)}\n```", markdown(inspect.getdoc(value) or "")]
    return "\n\n".join(filter(None, parts)) + "\n"


def signatures() -> str:
    return "".join(f"{section}: {signature(name, value)}\n" for section, name, value in public())


if __name__ == "__main__":
    files.write_text(ROOT / "docs" / "api.md", reference())
    files.write_text(ROOT / "tests" / "public_api.txt", signatures())
