"""Usage: python tools/measure/measure_recovery.py MIXTURES --model=MODEL [flags]

Measures whether a stream gets over its past. Each mixture is streamed anew, and again after each kind of event. Both
are scored from 3 s on, in SI-SDR. A model with named sources is scored on its first.
"""

import sys
from collections.abc import Callable, Sequence

import numpy as np
from absl import flags
from scipy.optimize import linear_sum_assignment
from tqdm import tqdm

import kerasep
from kerasep import data
from kerasep.commands import command
from kerasep.errors import SettingError
from kerasep.evaluation.metrics import si_sdr
from kerasep.runtime.stream import streamed

SETTLING_SECONDS = 3
SCORED_SECONDS = 4


def _with_a_bang(past: np.ndarray) -> np.ndarray:
    bang = np.random.default_rng(0).normal(0, 100 * past.std(), 1600)
    return np.r_[past[: -len(bang)], bang]


# From the sound that would have come before, what came instead.
EVENTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "more of the same sound": np.copy,
    "silence": np.zeros_like,
    "faint hiss": lambda past: np.random.default_rng(0).normal(0, past.std() / 1000, len(past)),
    "a bang": _with_a_bang,
    "a drop of 40 dB": lambda past: 100 * past,
    "a rise of 40 dB": lambda past: past / 100,
    "an offset that ends": lambda past: past + 10 * past.std(),
}
LASTING_OFFSET = "an offset that stays"


def score(separator: kerasep.Separator, signal: np.ndarray, references: np.ndarray) -> float:
    """Of the signal's end, which the references describe."""
    estimates = streamed(separator.stream(), signal.astype(np.float32))[:, -references.shape[1] :]
    scores = si_sdr(references, estimates)
    if separator.metadata.ordered:
        return float(scores[0, 0])
    return float(scores[linear_sum_assignment(scores, maximize=True)].mean())


def changes(separator: kerasep.Separator, example: data.Example, past_seconds: float) -> dict[str, float]:
    """By each event, the score after it less that of a new stream."""
    rate = separator.sample_rate
    places = np.arange((SETTLING_SECONDS + SCORED_SECONDS) * rate) % len(example.mixture)
    present, references = example.mixture[places], example.sources[:, places[SETTLING_SECONDS * rate :]]
    past = np.resize(np.roll(example.mixture, len(example.mixture) // 2), round(past_seconds * rate))
    signals = {name: np.r_[event(past), present] for name, event in EVENTS.items()}
    signals[LASTING_OFFSET] = np.r_[past, present + 10 * past.std()]
    fresh = score(separator, present, references)
    return {name: score(separator, signal, references) - fresh for name, signal in signals.items()}


def measure(values: flags.FlagValues, arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise SettingError("give one set of mixtures.")
    separator = kerasep.load(values.model, threads=1)
    examples = data.examples(
        arguments[0], sample_rate=separator.sample_rate, num_sources=len(separator.source_names), count=values.count
    )
    found = [changes(separator, example, values.past_seconds) for example in tqdm(examples, disable=None)]
    print("| After | Mean change, dB | Worst mixture, dB |\n| --- | --- | --- |")
    for name in found[0]:
        print(f"| {name} | {np.mean([each[name] for each in found]):+.2f} | {min(each[name] for each in found):+.2f} |")


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("model", "speech-noise-stream", "A model that streams.", flag_values=values)
    flags.DEFINE_integer("count", 20, "The mixtures.", 1, flag_values=values)
    flags.DEFINE_float("past_seconds", 30.0, "The length of what comes before.", 0.2, flag_values=values)
    return command.run("measure_recovery", __doc__, values, measure, argv)


if __name__ == "__main__":
    sys.exit(main())
