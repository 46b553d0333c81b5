"""Usage: python tools/measure/benchmark_sdr.py --data=DATA [--limit=N]

Times kerasep's SDR, SIR and SAR against mir_eval's on an oracle's estimates, in turns, and prints how far they differ.
Both are given the matching of estimates to references. Set OMP_NUM_THREADS=1 to time one thread. It needs
`pip install 'mir_eval<0.9'`.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable, Sequence

import mir_eval
import numpy as np
from absl import flags

from kerasep.commands import command
from kerasep.errors import SettingError
from kerasep.evaluation.bss_eval import bss_eval
from kerasep.evaluation.metrics import DEFAULT_METRICS
from kerasep.evaluation.page import Table
from kerasep.evaluation.systems import Oracle
from kerasep.evaluation.task import DataOptions, open_task
from kerasep.evaluation.trial import Trial


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("data", None, "Mono mixtures, as for `kerasep evaluate`.", flag_values=values)
    flags.DEFINE_integer("limit", 20, "The mixtures to time.", lower_bound=1, flag_values=values)
    return command.run("benchmark_sdr", __doc__, values, _benchmark, argv)


def _benchmark(values: flags.FlagValues, arguments: list[str]) -> None:
    command.refuse_positional(arguments)
    if not values.data:
        raise SettingError("give --data.")
    task = open_task(Oracle("oracle-ibm"), values.data, (), DataOptions(limit=values.limit))
    jobs: dict[str, tuple[Callable, Callable]] = {
        "SDR, SIR, SAR": (_ours, _theirs),
        "With improvements": (functools.partial(Trial.scores, metrics=DEFAULT_METRICS), _theirs_with_mixture),
    }
    seconds, difference, audio_seconds = np.zeros((len(jobs), 2)), 0.0, 0.0
    for example in task.mixtures:
        trial = task.system.trial(example)
        audio_seconds += len(example.mixture) / example.sample_rate
        difference = max(difference, np.abs(_ours(trial) - _theirs(trial)).max())  # This also warms both up.
        seconds += [[_time(function, trial) for function in pair] for pair in jobs.values()]
    count = len(task.mixtures)
    lines = [
        [job, ours, theirs, theirs / ours] for job, (ours, theirs) in zip(jobs, 1000 * seconds / count, strict=True)
    ]
    print(f"{count} mixtures of {audio_seconds / count:.1f} s on average. Largest difference: {difference:.1e} dB.")
    print(Table(["For one mixture", "kerasep (ms)", "mir_eval (ms)", "Times as fast"], lines))


def _ours(trial: Trial) -> np.ndarray:
    return np.array([np.diagonal(scores) for scores in bss_eval(trial.references, trial.estimates).values()])


def _theirs(trial: Trial, estimates: np.ndarray | None = None) -> np.ndarray:
    signals = (trial.references, trial.estimates if estimates is None else estimates)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        found = mir_eval.separation.bss_eval_sources(
            *(s.astype(np.float64) for s in signals), compute_permutation=False
        )
    return np.array(found[:3])


def _theirs_with_mixture(trial: Trial) -> np.ndarray:
    return _theirs(trial) - _theirs(trial, np.broadcast_to(trial.example.mixture, trial.references.shape))


def _time(function: Callable[[Trial], object], trial: Trial) -> float:
    start = time.perf_counter()
    function(trial)
    return time.perf_counter() - start


if __name__ == "__main__":
    sys.exit(main())
