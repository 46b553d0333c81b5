"""Usage: python -m tools.benchmark.step GIN_FILE --train_data=DATA [flags]

Times a recipe's whole training step on one thread, with its mixing and its optimiser, in float32 and in bfloat16. They
take turns with a large float32 matrix product, whose best rate is the limit. Run it on an idle machine.
"""

import dataclasses
import itertools
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

from absl import flags

from kerasep.commands import command
from kerasep.errors import SettingError
from kerasep.host import memory, quiet

PRECISIONS = ("float32", "mixed_bfloat16")
_MATRIX = 2048
_PASSES = 3  # The backward pass has two products for each of the forward pass.


def seconds_in_turns(works: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The median of each, after a round that compiles."""
    seconds: dict[str, list[float]] = {name: [] for name in works}
    for _, (name, work) in itertools.product(range(1 + rounds), works.items()):
        start = time.perf_counter()
        work()
        seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(each[1:]) for name, each in seconds.items()}


def measure(values: flags.FlagValues, arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise SettingError("give one gin file.")
    memory.keep_freed_memory()
    quiet.import_tensorflow()
    from tools.benchmark.learner import use_cpu

    use_cpu(1)
    import tensorflow as tf

    from kerasep.conversion.inspection_cost import counting_multiplications
    from kerasep.models.loading import model_of, parse_gin
    from kerasep.training import run
    from kerasep.training.inputs import Inputs
    from kerasep.training.request import TrainingRequest

    config = parse_gin(arguments, values.gin_param)
    settings, plain = config.training(), model_of(config)
    if plain.needs_speakers:
        raise SettingError(f"{arguments[0]}: needs speaker labels, and this benchmark gives none.")
    batches = Inputs(TrainingRequest(arguments, train_data=values.train_data), settings, plain).batches
    for number in range(1 + values.rounds):  # A long run decodes each recording only once.
        mixtures = batches.batch(number)[0]
    with counting_multiplications() as counts:
        plain(mixtures[:1], training=True)
    operations = 2 * _PASSES * sum(counts) * settings.batch_size

    def stepper(precision: str) -> Callable[[], Any]:
        own, numbers = dataclasses.replace(settings, precision=precision), itertools.count()
        devices = run.devices_for(own)
        model = run.compiled_model(plain, own, devices, config)
        model.optimizer.build(model.trainable_variables)
        step = devices.stepper(model)
        return lambda: float(step(devices.place(batches.batch(next(numbers))[:2])))

    matrix = tf.random.normal((_MATRIX, _MATRIX))
    # On some processors TensorFlow's own product is slower than a whole step under XLA.
    compiled = tf.function(tf.matmul, jit_compile=True)
    products = {"TensorFlow": lambda: tf.matmul(matrix, matrix), "XLA": lambda: compiled(matrix, matrix)}
    seconds = seconds_in_turns(products | {name: stepper(name) for name in PRECISIONS}, values.rounds)
    limit = 2 * _MATRIX**3 / min(seconds[name] for name in products)
    print(
        f"| Precision | Step, ms | Times as fast | Of the limit of {limit / 1e9:.0f} GFLOP/s |\n" + "| --- " * 4 + "|"
    )
    for name in PRECISIONS:
        share = operations / seconds[name] / limit
        print(f"| {name} | {1000 * seconds[name]:,.0f} | {seconds['float32'] / seconds[name]:.2f} | {share:.0%} |")


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("train_data", None, "The corpus to mix from.", values, required=True)
    flags.DEFINE_multi_string("gin_param", [], "A change to the recipe. Repeatable.", values)
    flags.DEFINE_integer("rounds", 9, "The timed rounds.", 1, flag_values=values)
    return command.run("step", __doc__, values, measure, argv)


if __name__ == "__main__":
    sys.exit(main())
