"""Usage: python -m tools.benchmark [--cases NAME,NAME] [--output_dir FOLDER]

Times kerasep beside Asteroid and SpeechBrain on the same architectures, taking turns in every round, and prints the
medians. The limit is the processor's best float32 matrix-multiply rate. Writes benchmark.json and benchmark.png. The
first run installs the peers into ~/.cache/kerasep/peer. Run it on an idle machine.
"""

import importlib.metadata
import json
import logging
import os
import platform
import re
import sys
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags
from tqdm import tqdm

from kerasep.commands import command
from kerasep.errors import check_choice
from kerasep.host import files, memory, quiet
from tools.benchmark import peer, results

if TYPE_CHECKING:
    from tools.benchmark.cases import Case

_logger = logging.getLogger("kerasep.benchmark")

CASES = (
    "conv_tasnet_training",
    "conv_tasnet_inference",
    "dprnn_training",
    "dprnn_inference",
    "sepformer_inference",
    "hungarian_loss",
    "sinkhorn_loss",
)
_IDLE_LOAD = 0.5
_SETTLING_SECONDS = 0.1  # Thread pools spin for a while after their work, which would slow the next runner.


def time_in_turns(case: "Case", count: int) -> tuple[results.Rounds, results.Rounds]:
    """Our rounds and the peers', after one that warms up. The order reverses from round to round."""
    timers = list((case.ours | case.peers).items())
    rounds: results.Rounds = {runner: [] for runner, _ in timers}
    for _ in range(1 + count):
        for runner, timer in timers:
            time.sleep(_SETTLING_SECONDS)
            rounds[runner].append(timer())
        timers.reverse()
    return {name: rounds[name][1:] for name in case.ours}, {name: rounds[name][1:] for name in case.peers}


def measure(names: list[str], rounds: int, threads: int, toy: bool, xla: bool) -> results.Result:
    load = os.getloadavg()[0]
    if load > _IDLE_LOAD:
        _logger.warning("The load average is %.1f. A busy machine slows PyTorch most, which flatters kerasep.", load)
    memory.keep_freed_memory()
    quiet.import_tensorflow()
    from tools.benchmark.cases import Cases
    from tools.benchmark.learner import use_cpu

    use_cpu(threads)
    with peer.start(threads) as call, tempfile.TemporaryDirectory() as scratch, memory.collecting_rarely():
        cases = Cases(call, Path(scratch), threads, toy, xla)
        product, timed, product_seconds = cases.product(), {}, []
        for name in tqdm(names, unit="case", disable=None):
            case = cases.build(name)
            timed[name] = (case, *time_in_turns(case, min(rounds, case.most_rounds or rounds)))
            product_seconds += [min(each) for side in time_in_turns(product, 1) for each in side.values()]
        versions = {name: importlib.metadata.version(name) for name in ("tensorflow", "keras", "ai-edge-litert")}
        versions |= call("versions")
    assert product.operations
    limit = product.operations / min(product_seconds)
    return {
        "processor": _processor(),
        "threads": threads,
        "load_at_start": load,
        "toy": toy,
        "xla": xla,
        "versions": versions,
        "limit_gflops": limit / 1e9,
        "cases": {
            name: {
                "title": case.title,
                "operations": case.operations,
                "parameters": case.parameters,
                "peak_memory": case.peak_memory,
                "runners": results.summarize(ours, peers, case.operations, limit),
            }
            for name, (case, ours, peers) in timed.items()
        },
    }


def _processor() -> str:
    description = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", description.read_text()) if description.exists() else None
    return name[1] if name else platform.processor() or platform.machine()


def _benchmark(values: flags.FlagValues, arguments: list[str]) -> None:
    command.refuse_positional(arguments)
    for name in values.cases or [""]:
        check_choice("--cases", name, CASES)
    report = measure(values.cases, values.rounds, values.threads, values.toy, values.xla)
    print(results.table(report))
    files.write_text(Path(values.output_dir) / "benchmark.json", json.dumps(report, indent=2) + "\n")
    results.plot(report, Path(values.output_dir) / "benchmark.png")


def main(argv: list[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_list("cases", list(CASES), "The cases to time, with commas between them.", flag_values=values)
    flags.DEFINE_integer("rounds", 5, "The most timed rounds of a case.", lower_bound=1, flag_values=values)
    flags.DEFINE_integer("threads", 2, "The threads that each runner gets.", lower_bound=1, flag_values=values)
    flags.DEFINE_bool("xla", False, "Compile our training steps and losses with XLA.", flag_values=values)
    flags.DEFINE_bool("toy", False, "Shrink everything, to check that the benchmark runs.", flag_values=values)
    flags.DEFINE_string("output_dir", "runs/benchmark", "Where the JSON and the plot go.", flag_values=values)
    return command.run("benchmark", __doc__, values, _benchmark, argv)


if __name__ == "__main__":
    sys.exit(main())
