"""What `kerasep evaluate` does, as a function."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kerasep.data import MixtureSet
from kerasep.evaluation import scoring, systems
from kerasep.evaluation.analyses import Analysis
from kerasep.evaluation.metrics import DEFAULT_METRICS, check_metrics
from kerasep.evaluation.task import DataOptions, open_task
from kerasep.host.files import PathLike


def evaluate(
    model: PathLike | Any,
    data: PathLike | MixtureSet,
    output_dir: PathLike,
    *,
    metrics: Sequence[str] = DEFAULT_METRICS,
    analyses: Sequence[str | type[Analysis]] = (),
    **options: Any,
) -> dict[str, Any]:
    """Scores a model as `kerasep evaluate` does, writes the same three files, and returns what `summary.json` holds.

    Args:
        model: Anything that `kerasep.load` takes, a model in memory too, or an oracle's name.
        data: Any DATA, or a `MixtureSet`.
        metrics: As for `--metrics`.
        analyses: Names as for `--analyses`, or subclasses of `Analysis`.
        **options: `split`, `task`, `mode`, `data_root`, `limit`, `num_sources`, `noise`, `rooms`, and for an oracle
            `sample_rate` and `source_names`, as the command's flags.
    """
    check_metrics(metrics)
    chosen = DataOptions(**options)
    task = open_task(systems.open_system(model, num_sources=chosen.num_sources), data, metrics, chosen)
    return scoring.evaluate([task], analyses, Path(output_dir)).summary
