"""What a model's README says about it."""

import dataclasses
import re
from pathlib import Path

from kerasep.importing.extra import import_extra

_MOST_BYTES = 2**17
_MOST_CHARACTERS = 2000


@dataclasses.dataclass(frozen=True)
class Card:
    """`provenance` holds the licence in the card's header and the notice in its text, where it has them."""

    provenance: dict[str, str]
    sample_rate: int | None = None

    @classmethod
    def read(cls, path: Path | None) -> "Card":
        """A README without a model card's header is about something else, such as the project around the file."""
        if path is None:
            return cls({})
        with path.open("rb") as file:
            text = file.read(_MOST_BYTES).decode("utf-8-sig", "replace").replace("\r\n", "\n")
        if not (header := re.match(r"\s*---\n(.*?)\n---", text, re.DOTALL)):
            return cls({})
        notice = re.search(r"^[# ]*Licen[cs]e notice\W*?\n(.*?)(?=^#|\Z)", text, re.MULTILINE | re.DOTALL)
        found = {"license": one_line(_license(header[1])), "notice": one_line(notice[1] if notice else "")}
        provenance = {name: line for name, line in found.items() if line}
        rates = set(re.findall(r"^[\t -]*sample_rate: *(\d{3,6})\b", text, re.MULTILINE))
        return cls(provenance, int(rates.pop()) if len(rates) == 1 else None)


def _license(header: str) -> str:
    yaml = import_extra("yaml")
    try:
        fields = yaml.load(header, yaml.BaseLoader)  # This loader makes only strings, lists and dictionaries.
    except (yaml.YAMLError, RecursionError):
        return ""
    stated = (fields.get("license_name") or fields.get("license")) if isinstance(fields, dict) else None
    return ", ".join(name for name in (stated if isinstance(stated, list) else [stated]) if isinstance(name, str))


def one_line(text: str) -> str:
    """A stranger's text, short and safe to print."""
    return "".join(filter(str.isprintable, " ".join(text.split())))[:_MOST_CHARACTERS]
