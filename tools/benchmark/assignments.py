"""Usage: python -m tools.benchmark.assignments --train_data=CORPUS --data=DATA [flags]

Repeats the AttentionPIT paper's tables 1 and 2. It trains one model under each of the five methods, from the same
weights on the same batches, and scores them on --data. The methods take turns at every step, so that their speeds can
be compared on a busy machine. Writes the models, report.html, and attention.png: AttentionPIT's matrix as it sharpens.
"""

import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from tqdm import trange

from kerasep.commands import command
from kerasep.errors import SettingError, check_choice
from kerasep.evaluation import plots
from kerasep.evaluation.page import Page, Section, Table
from kerasep.evaluation.report import INTERVALS
from kerasep.evaluation.statistics import mean
from kerasep.host import files, memory, quiet

METHODS = ("sinkhorn", "hungarian", "attention", "attention_then_sinkhorn", "attention_then_hungarian")
_SNAPSHOTS = (0.0, 0.05, 0.15, 0.3, 0.5, 1.0)


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """The attention matrices of one batch, each with its best permutation moved to the diagonal."""

    step: int
    matrices: np.ndarray

    @classmethod
    def of(cls, model: Any, batch: Any, step: int) -> "Snapshot":
        matrices = model.loss.attention_matrix(batch[1], model(batch[0], training=True)).numpy()
        return cls(step, np.stack([matrix[linear_sum_assignment(-matrix.T)[1]] for matrix in matrices]))


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_multi_string("gin_file", "small/attention_pit.gin", "For every method.", flag_values=values)
    flags.DEFINE_multi_string("gin_param", [], "For every method.", flag_values=values)
    flags.DEFINE_list("methods", list(METHODS), "Those to train. Attention always is.", flag_values=values)
    flags.DEFINE_string("train_data", None, "A corpus of speech.", flag_values=values)
    flags.DEFINE_string("data", None, "The mixtures to score.", flag_values=values)
    flags.DEFINE_multi_string("data_root", [], "A folder in which to look for a CSV's paths.", flag_values=values)
    flags.DEFINE_string("output_dir", "runs/assignments", "The folder for the results.", flag_values=values)
    return command.run("assignments", __doc__, values, _compare, argv)


def _compare(values: flags.FlagValues, arguments: list[str]) -> None:
    command.refuse_positional(arguments)
    if not (values.train_data and values.data):
        raise SettingError("give --train_data and --data. See --help.")
    for name in values.methods:
        check_choice("--methods", name, METHODS)
    memory.keep_freed_memory()
    quiet.import_tensorflow()
    from tools.benchmark.learner import Learner, improvement

    names = [name for name in METHODS if name in ("attention", *values.methods)]
    learners = {name: Learner([*values.gin_file, f"assignments/{name}.gin"], values.gin_param) for name in names}
    watched = learners["attention"]
    if not (steps := watched.settings.max_steps):
        raise SettingError("bind Training.max_steps, so that every method takes as many steps.")
    examples = list(watched.examples(values.data, data_root=values.data_root))
    batches = watched.batches(values.train_data)

    held_out, snapshots = next(batches), []
    for number in trange(steps + 1, unit="step", disable=None):
        if number in {round(share * steps) for share in _SNAPSHOTS}:
            snapshots.append(Snapshot.of(watched.model, held_out, number))
        if number < steps:
            batch = next(batches)
            for learner in learners.values():
                learner.step(batch, number / steps)

    output_dir = Path(values.output_dir)
    lines = []
    for name, learner in learners.items():
        with files.atomic(output_dir / f"{name}.keras") as partial:
            learner.model.save(partial)
        score = mean([improvement(example, learner.separate(example.mixture)) for example in examples])
        lines.append([name, score, 1 / float(np.median(learner.seconds))])
    table = Table(["Method", "SI-SDRi (dB)", "Steps a second"], lines)
    section = Section("Methods", INTERVALS, [table], [_plot(snapshots, output_dir / "attention.png")])
    page = Page("Assignments", f"{steps} steps, {watched.model.num_sources} sources, on {values.data}", [section])
    page.write(output_dir / "report.html")
    print(f"{page}\n\nReport: {output_dir / 'report.html'}")


def _plot(snapshots: Sequence[Snapshot], path: Path) -> plots.Plot:
    figure = Figure(figsize=(1.5 * len(snapshots) + 1, 2.1), layout="constrained")
    panels = figure.subplots(1, len(snapshots), squeeze=False)[0]
    for axes, snapshot in zip(panels, snapshots, strict=True):
        image = axes.imshow(snapshot.matrices[0], vmin=0, vmax=1, cmap="Blues")
        diagonal = np.diagonal(snapshot.matrices, axis1=1, axis2=2).mean()
        axes.set(xticks=[], yticks=[], xlabel="References")
        axes.set_title(f"Step {snapshot.step}\ndiagonal {diagonal:.2f}", fontsize=10)
    panels[0].set_ylabel("Estimates")
    figure.colorbar(image, ax=panels, shrink=0.7)
    with files.atomic(path) as partial:
        figure.savefig(partial, dpi=130, bbox_inches="tight")
    caption = "One example's attention matrix, with its best permutation on the diagonal. The mean is over a batch."
    return plots.Plot(caption, plots.data_uri("image/png", path.read_bytes()))


if __name__ == "__main__":
    sys.exit(main())
