"""Usage: python -m tools.benchmark.learning --train_data=CORPUS --valid_data=DATA [flags]

Measures the training time to a score, for kerasep and for Asteroid recipes. They take turns, so that all have had the
same time at any moment, on mixtures from the same mixer. Only the steps are timed. Each learning rate falls to zero at
its runner's limit, and a runner stops at its limit or at the first validation that reaches the goal.
"""

import dataclasses
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from absl import flags

from kerasep.commands import command
from kerasep.errors import SettingError, check_choice
from kerasep.host import memory, quiet
from tools.benchmark import peer

_TDCN = {"n_repeats": 2, "n_blocks": 5, "bn_chan": 128, "hid_chan": 256, "skip_chan": 0}
_STFT = {"n_filters": 512, "kernel_size": 512, "stride": 256}
RECIPES: dict[str, dict[str, Any]] = {
    "long_window": {"name": "ConvTasNet", "settings": {"n_filters": 256, "kernel_size": 128, "stride": 64, **_TDCN}},
    "stft": {"name": "ConvTasNet", "settings": {"fb_name": "stft", **_STFT, **_TDCN}},
    "magnitudes": {"name": "MagnitudeConvTasNet", "settings": {**_STFT, **_TDCN}},
}
PEER_BATCH_SIZE = 8
_PEER_RATE = 2e-3


@dataclasses.dataclass
class Runner:
    """`step` takes the share of the run that is over, and returns its seconds."""

    name: str
    limit: float
    step: Callable[[float], float]
    separate: Callable[[np.ndarray], np.ndarray]
    seconds: float = 0.0
    steps: int = 0
    score: float = -np.inf


def race(runners: Sequence[Runner], score: Callable[[Runner], float], goal: float, period: float) -> Iterator[Runner]:
    """Yields a runner after each of its validations, which come every `period` seconds of its own time."""
    running = list(runners)
    while running:
        runner = min(running, key=lambda each: each.seconds)
        before, seconds = runner.seconds, runner.step(runner.seconds / runner.limit)
        runner.seconds += seconds if runner.steps else 0.0  # The first step is mostly tracing.
        runner.steps += 1
        if runner.seconds // period > before // period or runner.seconds >= runner.limit:
            runner.score = score(runner)
            yield runner
            if runner.score >= goal or runner.seconds >= runner.limit:
                running.remove(runner)


def asteroid_runner(
    name: str, network: dict[str, Any], limit: float, call: peer.Peer, batches: Iterator[Any]
) -> Runner:
    """The peer keeps the network under `name`."""
    from kerasep.config.schedules import LinearDecay, Position

    call("prepare_learning", key=name, model=network)

    def step(fraction: float) -> float:
        rate = _PEER_RATE * LinearDecay(50, hold=0.2).factor(Position(runner.steps, fraction, ()))
        with peer.as_file(next(batches)[1]) as sources:
            return call("learn", key=name, sources=sources, rate=rate)

    runner = Runner(name, limit, step, functools.partial(peer.separate, call, name))
    return runner


def _measure(values: flags.FlagValues, arguments: list[str]) -> None:
    command.refuse_positional(arguments)
    if not (values.train_data and values.valid_data):
        raise SettingError("give --train_data and --valid_data. See --help.")
    for recipe in values.recipes:
        check_choice("--recipes", recipe, RECIPES)
    memory.keep_freed_memory()
    quiet.import_tensorflow()
    from tools.benchmark.learner import Learner, improvement, use_cpu

    use_cpu(values.threads)
    learner = Learner(["small/tdcn.gin"], values.gin_param)
    examples = list(learner.examples(values.valid_data, split="valid", count=values.limit))
    batches = functools.partial(learner.batches, values.train_data)
    ours = batches()

    def step(fraction: float) -> float:
        learner.step(next(ours), fraction)
        return learner.seconds[-1]

    def score(runner: Runner) -> float:
        return float(np.mean([improvement(example, runner.separate(example.mixture)) for example in examples]))

    with peer.start(values.threads) as call:
        runners = [Runner("kerasep", 60 * values.minutes, step, learner.separate)] if values.minutes else []
        for recipe in values.recipes:
            theirs = batches(batch_size=PEER_BATCH_SIZE)
            runners.append(
                asteroid_runner(f"Asteroid, {recipe}", RECIPES[recipe], 60 * values.peer_minutes, call, theirs)
            )
        print("| Runner | Minutes | Steps | SI-SDRi, dB |\n| --- | --- | --- | --- |")
        for runner in race(runners, score, values.goal, values.period):
            print(f"| {runner.name} | {runner.seconds / 60:.1f} | {runner.steps} | {runner.score:.2f} |", flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("train_data", None, "A corpus of speech.", flag_values=values)
    flags.DEFINE_string("valid_data", None, "The mixtures to score.", flag_values=values)
    flags.DEFINE_integer("limit", None, "The most mixtures to score.", lower_bound=1, flag_values=values)
    flags.DEFINE_multi_string("gin_param", [], "A change to small/tdcn.gin.", flag_values=values)
    flags.DEFINE_list("recipes", ["magnitudes"], f"Asteroid's, of {', '.join(RECIPES)}.", flag_values=values)
    flags.DEFINE_float("goal", 4.0, "The SI-SDRi to reach, in dB.", flag_values=values)
    flags.DEFINE_float("minutes", 8.0, "kerasep's limit. With 0, only Asteroid runs.", flag_values=values)
    flags.DEFINE_float("peer_minutes", 24.0, "The limit of each Asteroid recipe.", flag_values=values)
    flags.DEFINE_float("period", 60.0, "The seconds from one validation to the next.", flag_values=values)
    flags.DEFINE_integer("threads", 2, "The threads that each runner gets.", lower_bound=1, flag_values=values)
    return command.run("learning", __doc__, values, _measure, argv)


if __name__ == "__main__":
    sys.exit(main())
