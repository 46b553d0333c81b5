"""Usage: kerasep inspect MODEL [--plot FILE]

Describes a model: its rate and sources, parameters, cost, receptive field and delay. MODEL is a preset, a run
folder, a .keras file or a gin file; of a TFLite file or a SavedModel, only its metadata can be shown.
"""

from collections.abc import Sequence

from absl import flags

from kerasep.commands import command
from kerasep.errors import SettingError


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("plot", None, "Draws a learned encoder's filters, band by band, as PNG, SVG or PDF.", values)
    flags.DEFINE_multi_string("gin_param", [], "Overrides a setting of a gin file. Repeatable.", values)
    command.define_import_flag(values)
    return command.run("inspect", __doc__, values, _inspect, argv)


def _inspect(values: flags.FlagValues, arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise SettingError("give one model, as in `kerasep inspect speech2`.")
    from kerasep.conversion import inspection

    print(inspection.inspect(arguments[0], values.gin_param, values.plot))
