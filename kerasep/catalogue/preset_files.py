"""Where the shipped models lie. A preset is a folder that holds `model.tflite`, `model.keras` and `card.md`."""

from pathlib import Path

from kerasep.errors import ModelError, suggestion

_ROOT = Path(__file__).parents[1] / "presets"


def names() -> list[str]:
    return sorted({file.parent.name for file in _ROOT.glob("*/model.*")})


def folder(name: str) -> Path:
    known = names()
    if name not in known:
        raise ModelError(f"there is no preset {name!r}.{suggestion(name, known) or ' See `kerasep presets`.'}")
    return _ROOT / name
