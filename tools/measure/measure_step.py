"""Usage: python tools/measure/measure_step.py GIN_FILE... [--gin_param=BINDING] [--seconds=S]

Prints a table of what one training example costs under each recipe: operations, and the peak of TensorFlow's memory
over a forward and backward pass. With --seconds the pass runs on that much signal and is scaled to the recipe's length.
The GPU hours are an estimate: the recipe's operations at an assumed sustained rate, with no early stop.
"""

import sys
from collections.abc import Sequence
from typing import Any

from absl import flags

from kerasep.commands import command
from kerasep.host import memory, quiet

_GIGA = 1e9


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_multi_string("gin_param", [], "A binding for every recipe.", flag_values=values)
    flags.DEFINE_float("seconds", None, "The length to run, if not the recipe's.", flag_values=values)
    flags.DEFINE_float("teraflops", 10.0, "The rate that the GPU is assumed to sustain.", flag_values=values)
    return command.run("measure_step", __doc__, values, _measure, argv)


def _measure(values: flags.FlagValues, gin_files: list[str]) -> None:
    memory.keep_freed_memory()
    quiet.import_tensorflow()
    from kerasep.models.loading import model_of, parse_gin

    print("| Recipe | Parameters | Batch | GFLOP an example | GB an example | GPU hours, estimated |")
    print("| --- | --- | --- | --- | --- | --- |")
    for gin_file in gin_files:
        config = parse_gin(gin_file, values.gin_param)
        model, settings = model_of(config), config.training()
        with config.building():
            model.compile(settings.optimizer(), settings.loss and settings.loss())
        seconds = values.seconds or settings.seconds
        operations, peak = (
            cost * settings.seconds / seconds for cost in _cost(model, round(seconds * model.sample_rate))
        )
        hours = operations * settings.batch_size * (settings.max_steps or 0) / (values.teraflops * 1e12 * 3600)
        print(
            f"| `{gin_file}` | {model.count_params():,} | {settings.batch_size} × {settings.seconds:g} s "
            f"| {operations / _GIGA:,.0f} | {peak / _GIGA:.2f} | {hours:,.0f} |",
            flush=True,
        )


def _cost(model: Any, samples: int) -> tuple[float, float]:
    """Floating-point operations, and bytes beyond the weights and their gradients."""
    import tensorflow as tf

    from kerasep.conversion.inspection_cost import counting_multiplications

    sources = tf.random.normal((1, model.num_sources, *model.signal_shape(samples)))
    device = "GPU:0" if tf.config.list_logical_devices("GPU") else "CPU:0"
    tf.config.experimental.reset_memory_stats(device)
    with counting_multiplications() as counts:
        with tf.GradientTape() as tape:
            loss, _ = model.training_pass(tf.reduce_sum(sources, 1), sources, tf.range(model.num_sources)[None])
        gradients = tape.gradient(loss, model.trainable_weights)
    used = tf.config.experimental.get_memory_info(device)
    del gradients
    return 2.0 * sum(counts), used["peak"] - used["current"]


if __name__ == "__main__":
    sys.exit(main())
