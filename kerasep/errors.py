"""The errors that are the user's to mend."""

import difflib
import re
from collections.abc import Collection, Iterable


class Error(Exception):
    """Base of every error that the user can mend. The message names the file or setting, and the remedy."""


class SettingError(Error, ValueError):
    """An argument, flag or gin binding is wrong."""


class AudioError(Error):
    """A recording cannot be read, separated or written."""


class DataError(Error):
    """A corpus or recipe cannot be used."""


class ModelError(Error):
    """A model cannot be opened, or cannot do what was asked of it."""


class TrainingError(Error):
    """A run cannot start or go on."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Returns " Did you mean 'x'?" for the known name nearest to `name`, or nothing if none is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def check_choice(setting: str, value: object, choices: Collection[object]) -> None:
    """Raises `SettingError` unless `value` is one of `choices`."""
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        hint = suggestion(str(value), map(str, choices))
        raise SettingError(f"{setting} must be one of {listed}, not {value!r}.{hint}")


def not_installed(error: ModuleNotFoundError) -> str:
    """Separating needs only a few of kerasep's requirements, so an install may well lack the others."""
    package = (error.name or "kerasep").partition(".")[0]
    if package == "kerasep":
        raise error
    if package in ("jax", "torch"):
        return f"this needs {package}, which is not installed: `pip install {package}`."
    return (
        f"this needs {package}, which is not installed. Install kerasep with TensorFlow and its other requirements: "
        "`pip install .` in its folder, without --no-deps."
    )


def first_line(error: BaseException) -> str:
    """What an error says, without the call stacks that Keras, gin and the native libraries add to it."""
    text = str(error).strip() or type(error).__name__
    in_bold = re.search(r"\x1b\[1m([^\x1b\n]+)", text)  # Keras sets the innermost message in bold.
    return (in_bold[1] if in_bold else text.splitlines()[0])[:500]
