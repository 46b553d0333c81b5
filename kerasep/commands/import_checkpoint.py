"""Usage: kerasep import SOURCE --output=MODEL.keras

Turns Asteroid's ConvTasNet or DPRNNTasNet, or SpeechBrain's SepFormer, into a kerasep model that needs no PyTorch.
SOURCE is a checkpoint file, a folder, or a name on the Hugging Face hub, such as speechbrain/sepformer-wsj02mix.
Only tensors and plain data are read from it. This command needs the extra `import`.
"""

from collections.abc import Sequence
from pathlib import Path

from absl import flags

from kerasep import importing
from kerasep.commands import command
from kerasep.errors import SettingError
from kerasep.host import files, memory, quiet


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("output", None, "The .keras file to write.", flag_values=values)
    flags.DEFINE_integer(
        "sample_rate", None, "The rate in Hz, for a checkpoint that states none or a wrong one.", flag_values=values
    )
    return command.run("import", __doc__, values, _import, argv)


def _import(values: flags.FlagValues, arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise SettingError("give one SOURCE: a checkpoint file, a folder, or a name on the Hugging Face hub.")
    output = _checked_output(values.output, Path(arguments[0]))
    with memory.collecting_rarely():
        blueprint = importing.read(arguments[0], values.sample_rate)
        quiet.import_tensorflow()
        from kerasep.models import checkpoints

        model = checkpoints.build(blueprint)
        with files.atomic(output) as partial:
            model.save(partial)
    rows = [
        ("Wrote", str(output)),
        ("Input", f"{model.sample_rate} Hz, mono, any length"),
        ("Sources", ", ".join(model.source_names)),
        ("Parameters", f"{model.count_params():,}"),
        *model.metadata.describe_provenance(),
    ]
    print("\n".join(f"{label:<15}{text}" for label, text in rows))


def _checked_output(name: str | None, source: Path) -> Path:
    if not name or Path(name).suffix != ".keras":
        raise SettingError("give an --output that ends in .keras. `kerasep export` makes a TFLite file of that.")
    output = Path(name)
    if output.is_dir():
        raise SettingError(f"{output}: is a folder. Give the name of a file.")
    if output.exists() and source.exists() and output.samefile(source):
        raise SettingError(f"{output}: is the SOURCE. Give another --output.")
    return output
