"""Usage: kerasep export --model=MODEL --output=FILE.tflite|FOLDER

Writes the whole separator, waveform to waveforms, as one TFLite file of builtin operators, or as a SavedModel in the
next free version folder under FOLDER. The result is run beside the Keras model, and is kept only if the two agree.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from kerasep import data
from kerasep.commands import command
from kerasep.conversion.request import QUANTIZATIONS, TARGETS, ExportRequest
from kerasep.errors import SettingError
from kerasep.host import memory, quiet


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("model", "speech2", "A preset's name, a run folder or a .keras file.", flag_values=values)
    flags.DEFINE_string("output", None, "A .tflite file, or the parent folder of SavedModels.", flag_values=values)
    flags.DEFINE_enum(
        "quantize",
        "none",
        QUANTIZATIONS,
        "For TFLite: float16 weights, int8 weights (dynamic), or int8 weights and activations, calibrated on --data.",
        flag_values=values,
    )
    flags.DEFINE_enum(
        "target",
        "cpu",
        TARGETS,
        "For TFLite: gpu fixes the shapes and suits float16 arithmetic; micro is a stream alone, for TFLite Micro.",
        flag_values=values,
    )
    flags.DEFINE_integer("sample_rate", None, "For the denoisers: from 16000 to 48000.", 1, flag_values=values)
    flags.DEFINE_integer("samples", None, "Fixes the input's length, which is otherwise free.", flag_values=values)
    flags.DEFINE_bool("streaming", False, "Adds the signature 'stream', for live audio.", flag_values=values)
    flags.DEFINE_integer(
        "block_length", None, "The samples in one step of the stream: a multiple of half a hop.", flag_values=values
    )
    flags.DEFINE_string("data", None, "DATA on which to compare SI-SDRi, and to calibrate int8.", flag_values=values)
    flags.DEFINE_string("split", "valid", "The split of --data, if it has several.", flag_values=values)
    flags.DEFINE_integer("count", 100, "The most mixtures to take from --data.", lower_bound=1, flag_values=values)
    command.define_data_flags(values)
    with quiet.without_gpus():
        return command.run("export", __doc__, values, _export, argv)


def _export(values: flags.FlagValues, arguments: list[str]) -> None:
    command.refuse_positional(arguments)
    if not values.output:
        raise SettingError("give --output: a file that ends in .tflite, or a folder for a SavedModel.")
    settings = ("quantize", "samples", "streaming", "block_length", "sample_rate", "target")
    request = ExportRequest(Path(values.output), **{name: getattr(values, name) for name in settings})
    request.check_calibration(values.data is not None)
    if values.model.lower().endswith(".tflite"):
        raise SettingError(
            f"{values.model}: is an export already. Give the run folder or .keras file that it came from."
        )

    quiet.import_tensorflow()
    from kerasep import models
    from kerasep.conversion import exporter

    model = models.load(values.model)
    examples = None
    if values.data is not None:
        examples = data.examples(
            values.data,
            sample_rate=values.sample_rate or model.sample_rate,
            num_sources=model.num_sources,
            channels=model.channels,
            source_names=model.source_names if model.metadata.ordered else None,
            split=values.split,
            task=values.task,
            data_root=values.data_root,
            count=values.count,
        )
    with memory.collecting_rarely():
        print(exporter.export(model, request, examples))


if __name__ == "__main__":
    sys.exit(main())
