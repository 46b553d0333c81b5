"""Usage: kerasep train --gin_file=small/tdcn.gin --train_data=DATA [--valid_data=DATA]

Trains a separator into a run folder. The same command again resumes it.
To fine-tune, --init_from=MODEL alone is enough: the architecture is then that model's.
It runs on TensorFlow, or with KERAS_BACKEND=jax on JAX.
"""

import sys
from collections.abc import Sequence

from absl import flags

from kerasep.commands import command
from kerasep.errors import SettingError
from kerasep.host import memory, quiet


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    for define, name, default, text in (
        (flags.DEFINE_multi_string, "gin_file", [], "A path, or a packaged name such as small/tdcn.gin. Repeatable."),
        (flags.DEFINE_multi_string, "gin_param", [], "A binding, such as 'TDCN.num_repeats = 2'. Repeatable."),
        (flags.DEFINE_string, "model_dir", None, "The run folder. By default runs/<the first gin file's name>."),
        (flags.DEFINE_string, "train_data", None, "DATA to train on. By default the embedded synthetic clips."),
        (flags.DEFINE_string, "valid_data", None, "DATA to choose the best weights on. By default a set's own split."),
        (flags.DEFINE_integer, "max_steps", None, "The step at which the run ends."),
        (flags.DEFINE_float, "max_minutes", None, "The time for which this command trains."),
        (flags.DEFINE_string, "init_from", None, "A preset, run folder or .keras file to take the first weights from."),
    ):
        define(name, default, text, flag_values=values)  # type: ignore[arg-type]
    command.define_data_flags(values)
    with quiet.as_command(may_use_jax=True):
        return command.run("train", __doc__, values, _train, argv)


def _train(values: flags.FlagValues, arguments: list[str]) -> int:
    command.refuse_positional(arguments)
    if not values.gin_file and not values.init_from:
        raise SettingError("--gin_file is required, as in --gin_file=small/tdcn.gin.")
    memory.keep_freed_memory()
    quiet.start_backend()
    from kerasep import training

    try:
        print(training.train(training.TrainingRequest(**values.flag_values_dict())))
    except training.StoppedError as stop:
        print(f"kerasep train: {stop}", file=sys.stderr)
        return stop.status
    return 0


if __name__ == "__main__":
    sys.exit(main())
