"""`kerasep COMMAND`: hands the arguments to one command, and imports no other."""

import importlib
import sys
from collections.abc import Sequence

import kerasep
from kerasep.errors import not_installed, suggestion

_COMMANDS = {
    "separate": ("kerasep.separate", "Split recordings into their sources."),
    "train": ("kerasep.train", "Train a separator from a gin file."),
    "evaluate": ("kerasep.evaluate", "Score a model and write a report."),
    "export": ("kerasep.export", "Write a TFLite file or a SavedModel."),
    "import": ("kerasep.commands.import_checkpoint", "Convert an Asteroid or SpeechBrain model."),
    "compare": ("kerasep.commands.compare", "Set evaluations side by side, with a significance test."),
    "inspect": ("kerasep.commands.inspect", "Describe a model: size, cost, receptive field, filters."),
    "data": ("kerasep.commands.data", "Show what a corpus holds, and write example mixtures."),
    "presets": ("kerasep.commands.presets", "List the models that come with kerasep."),
}


def main(argv: Sequence[str] | None = None) -> int:
    name, *arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if name in ("--help", "-h", "help"):
        print("Usage: kerasep COMMAND [--help]\n")
        print("\n".join(f"  {command:<10}{summary}" for command, (_, summary) in _COMMANDS.items()))
        return 0
    if name == "--version":
        print(kerasep.__version__)
        return 0
    if name not in _COMMANDS:
        print(f"kerasep: there is no command {name!r}.{suggestion(name, _COMMANDS) or ' See --help.'}", file=sys.stderr)
        return 1
    try:
        module = importlib.import_module(_COMMANDS[name][0])
    except ModuleNotFoundError as error:
        print(f"kerasep {name}: {not_installed(error)}", file=sys.stderr)
        return 1
    return module.main(arguments)


if __name__ == "__main__":
    sys.exit(main())
