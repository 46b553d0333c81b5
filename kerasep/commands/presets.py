"""Usage: kerasep presets [NAME]

Lists the models that come with kerasep. With a name, prints that model's card: its data, scores and limits.
"""

import re
import textwrap
from collections.abc import Sequence

from absl import flags

from kerasep.catalogue import preset_files
from kerasep.commands import command
from kerasep.errors import SettingError
from kerasep.host import files
from kerasep.runtime.backends import tflite_metadata


def main(argv: Sequence[str] | None = None) -> int:
    return command.run("presets", __doc__, flags.FlagValues(), _show, argv)


def _show(values: flags.FlagValues, arguments: list[str]) -> None:
    if len(arguments) > 1:
        raise SettingError("give one preset's name, or none to list them all.")
    if arguments:
        print(_card(arguments[0]).rstrip())
    else:
        print("\n\n".join(map(_entry, preset_files.names())) or "This installation has no presets.")


def _card(name: str) -> str:
    return files.read_text(preset_files.folder(name) / "card.md")


def _entry(name: str) -> str:
    path = preset_files.folder(name) / "model.tflite"
    metadata = tflite_metadata.parse(path.read_bytes(), path)
    facts = [f"{metadata.sample_rate} Hz", "mono" if metadata.channels == 1 else f"{metadata.channels} channels"]
    if metadata.block_length:
        delay = (metadata.block_length + (metadata.latency or 0)) / metadata.sample_rate
        facts.append(f"streams with {1000 * delay:.0f} ms of delay")
    summary = re.sub(r"(?m)^#.*$", "", _card(name)).strip().split("\n\n")[0]
    heading = f"{name}: {', '.join(facts)} -> {', '.join(metadata.source_names)}"
    return f"{heading}\n{textwrap.fill(summary, 100, initial_indent='  ', subsequent_indent='  ')}"
