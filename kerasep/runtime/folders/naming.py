"""The paths of outputs: a user's template, filled with names that every system can open."""

import re
import string
from pathlib import Path

from kerasep.errors import SettingError, suggestion

DEFAULT_TEMPLATE = "{stem}/{source}"

_FIELDS = ("stem", "source")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³])(?= *(\.|$))", re.IGNORECASE)


def portable(name: str) -> str:
    """A folder's name that Windows can open: it does not end in a dot or a space, and is no device's."""
    name = name.rstrip(". ") or "_"
    device = _WINDOWS_DEVICE.match(name)
    return f"{device[0]}_{name[device.end() :]}" if device else name


class Template:
    """`--name`: the path of an output under its recording's folder, without the extension."""

    def __init__(self, text: str = DEFAULT_TEMPLATE) -> None:
        self.text = text
        self._parts = re.split(r"[/\\]", text)
        try:
            found = [item[1:] for part in self._parts for item in string.Formatter().parse(part) if item[1] is not None]
        except ValueError:
            raise SettingError(f"--name={text} has a lone brace. Write {{{{ or }}}} for one that is text.") from None
        for field, *extras in found:
            if field not in _FIELDS or any(extras):
                hint = suggestion(f"{{{field}}}", (f"{{{known}}}" for known in _FIELDS if known != field))
                raise SettingError(f"--name={text} may hold only {{stem}} and {{source}}.{hint}")
        if re.match(r"[a-zA-Z]:", text) or not text.isprintable() or not all(part.strip(". ") for part in self._parts):
            raise SettingError(
                f"--name={text} must be a file's path under --output_dir, such as {DEFAULT_TEMPLATE}: not absolute, "
                "and without . or .. or an empty name."
            )
        self.fields = {field for field, *_ in found}

    def require(self, field: str, count: int, things: str) -> None:
        """Raises if that many `things` would get one name."""
        if count > 1 and field not in self.fields:
            raise SettingError(f"--name={self.text} gives {count} {things} the same path. Put {{{field}}} in it.")

    def path(self, stem: str, source: str, suffix: str) -> Path:
        *folders, name = (part.format(stem=stem, source=source) for part in self._parts)
        return Path(*map(portable, folders), portable(name + suffix))
