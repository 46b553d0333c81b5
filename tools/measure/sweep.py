"""Usage: python tools/measure/sweep.py --gin_file=FILE --vary=NAME=A,B,... --data=DATA [flags]

Trains and scores one model for each point of a grid of gin bindings, and plots score against the first --vary. If that
is WINDOW_MS, the oracle binary mask is drawn at each window. The same command again does only what is left to do.
Writes sweep.csv, sweep.png and report.html, and a run folder for each point, under --output_dir.
"""

import dataclasses
import itertools
import json
import logging
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from kerasep.commands import command
from kerasep.errors import SettingError
from kerasep.evaluation import plots
from kerasep.evaluation.naming import file_names
from kerasep.evaluation.page import Page, Section, Table
from kerasep.evaluation.report import INTERVALS
from kerasep.evaluation.score_table import read_scores, write_scores
from kerasep.evaluation.statistics import Mean, column, mean
from kerasep.host import files

WINDOW_MACRO = "WINDOW_MS"
ORACLE = "oracle binary mask"
_TRAIN_FLAGS = ("gin_file", "gin_param", "train_data", "valid_data", "max_steps", "max_minutes", "data_root", "task")
_EVALUATE_FLAGS = ("data", "split", "limit", "data_root", "task")

logger = logging.getLogger("kerasep.sweep")

Scores = dict[str, dict[str, Mean | None]]


@dataclasses.dataclass(frozen=True)
class Point:
    """One training: the line that it is on, its place along the axis, and its own flags for `kerasep train`."""

    line: str
    place: str
    arguments: Sequence[str]


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    for name, text in {
        "gin_file": "For every training.",
        "gin_param": "For every training.",
        "vary": "NAME=A,B,...: a gin name and its values. Part values that hold commas with semicolons. Repeatable.",
        "variant": "LABEL or LABEL=GIN_FILE,...: a line of the plot, with further gin files. Repeatable.",
    }.items():
        flags.DEFINE_multi_string(name, [], text, flag_values=values)
    for name in ("train_data", "valid_data", "max_steps", "max_minutes"):
        flags.DEFINE_string(name, None, "As for `kerasep train`, for each point.", flag_values=values)
    for name in ("data", "split", "limit"):
        flags.DEFINE_string(name, None, "As for `kerasep evaluate`.", flag_values=values)
    command.define_data_flags(values)
    flags.DEFINE_string("output_dir", "runs/sweep", "The folder for runs and results.", flag_values=values)
    return command.run("sweep", __doc__, values, _sweep, argv)


def grid(axes: dict[str, list[str]], variants: Sequence[str]) -> list[Point]:
    points = []
    for variant, chosen in itertools.product(variants or [""], itertools.product(*axes.values())):
        name, _, gin_files = variant.partition("=")
        bindings = [f"{key}={value}" for key, value in zip(axes, chosen, strict=True)]
        arguments = [f"--gin_file={file}" for file in gin_files.split(",") if file]
        arguments += [f"--gin_param={binding}" for binding in bindings]
        points.append(Point(" ".join([name, *bindings[1:]]).strip() or "model", chosen[0], arguments))
    return points


def kerasep(arguments: Sequence[str]) -> bool:
    """Runs a command in a process of its own, so that a long sweep's memory stays flat."""
    return subprocess.run([sys.executable, "-m", "kerasep", *arguments], stdout=2, check=False).returncode == 0


def _sweep(values: flags.FlagValues, arguments: list[str]) -> int:
    command.refuse_positional(arguments)
    if not (values.gin_file and values.vary and values.data):
        raise SettingError("give --gin_file, --vary and --data. See --help.")
    axes = dict(map(_axis, values.vary))
    (axis, places), output_dir = next(iter(axes.items())), Path(values.output_dir)
    points = grid(axes, values.variant)
    evaluate = ["evaluate", "--metrics=si_sdr", *_forwarded(values, _EVALUATE_FLAGS)]

    scores: Scores = {}
    finished = None
    for point, name in zip(points, file_names(f"{p.line} {axis}={p.place}" for p in points), strict=True):
        run = output_dir / name.replace(" ", "_")
        train = ["train", *_forwarded(values, _TRAIN_FLAGS), *point.arguments, f"--model_dir={run}"]
        logger.info("Sweep: %s", name)
        found = None
        if _once(train, run / "trained.json"):
            found = _score([*evaluate, f"--model={run}"], run / "evaluation", after=train)
        scores.setdefault(point.line, {})[point.place] = found
        finished = run / "evaluation" if found else finished
    if axis == WINDOW_MACRO and finished:
        summary = json.loads(files.read_text(finished / "summary.json"))
        like_models = [f"--sample_rate={summary['settings']['sample_rate']}", f"--num_sources={summary['num_sources']}"]
        oracle = [*evaluate, "--model=oracle-ibm", *like_models]
        scores[ORACLE] = {
            place: _score([*oracle, f"--oracle_window_ms={place}"], output_dir / f"oracle_{name}")
            for place, name in zip(places, file_names(places), strict=True)
        }

    print(_write(output_dir, axis, places, scores, values.data))
    print(f"\nReport: {output_dir / 'report.html'}")
    failed = [f"{line} at {place}" for line in scores for place, found in scores[line].items() if not found]
    if failed:
        logger.error("These failed, as told above: %s. The same command tries them again.", ", ".join(failed))
    return 1 if failed else 0


def _axis(text: str) -> tuple[str, list[str]]:
    name, _, listed = text.partition("=")
    places = [value.strip() for value in listed.split(";" if ";" in listed else ",") if value.strip()]
    if not name.strip() or not places:
        raise SettingError(f"--vary must look like {WINDOW_MACRO}=5,10,25, not {text!r}.")
    return name.strip(), list(dict.fromkeys(places))


def _forwarded(values: flags.FlagValues, names: Sequence[str]) -> list[str]:
    given = {name: values[name].value for name in names if values[name].present}
    return [
        f"--{name}={one}" for name, value in given.items() for one in (value if isinstance(value, list) else [value])
    ]


def _once(arguments: Sequence[str], record: Path, after: Sequence[str] = ()) -> bool:
    """Runs a command unless `record` shows that it has succeeded, following the same command `after`."""
    text = json.dumps([*after, *arguments], indent=2)
    if record.is_file() and files.read_text(record) == text:
        return True
    files.remove(record)
    if succeeded := kerasep(arguments):
        files.write_text(record, text)
    return succeeded


def _score(arguments: Sequence[str], folder: Path, after: Sequence[str] = ()) -> Mean | None:
    if not _once([*arguments, f"--output_dir={folder}"], folder / "scored.json", after):
        return None
    return mean(column(read_scores(folder / "scores.csv"), "si_sdr_i"))


def _write(output_dir: Path, axis: str, places: Sequence[str], scores: Scores, data: str) -> Page:
    rows = [
        {"name": line, axis: place, "si_sdr_i": found.value, "margin": "" if found.margin is None else found.margin}
        for line, means in scores.items()
        for place, found in means.items()
        if found
    ]
    write_scores(output_dir / "sweep.csv", rows)
    plot = plots.Plot("Bands are 95 % confidence intervals.", copy=output_dir / "sweep.png")
    with plot.draw("Window (ms)" if axis == WINDOW_MACRO else axis, "SI-SDRi (dB)") as axes:
        for line, means in scores.items():
            style = {"color": "black", "linestyle": "--"} if line == ORACLE else {}
            plots.draw_means(axes, dict(enumerate(means.values())), line, marker="o", **style)
        axes.set_xticks(range(len(places)), places)
    table = Table([axis, *scores], [[place, *(means[place] for means in scores.values())] for place in places])
    page = Page("Sweep", f"{axis} on {data}", [Section("SI-SDRi (dB)", INTERVALS, [table], [plot])])
    page.write(output_dir / "report.html")
    return page


if __name__ == "__main__":
    sys.exit(main())
