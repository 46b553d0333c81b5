"""What `report.html` says."""

from collections.abc import Mapping, Sequence
from typing import Any

from kerasep.evaluation import plots
from kerasep.evaluation.excerpts import excerpt
from kerasep.evaluation.metrics import METRICS
from kerasep.evaluation.page import Page, Section, Table
from kerasep.evaluation.perceptual import MEASURES
from kerasep.evaluation.score_table import Row, label, leading_keys, source_key
from kerasep.evaluation.statistics import column, column_pairs, keys_of, mean
from kerasep.evaluation.task import DataOptions, Task

INTERVALS = "± is half the 95 % confidence interval of a mean over mixtures."
_COUNTED = {
    "silent_references": "Silent references, which are not scored",
    "silent_mixtures": "Mixtures with no other reference, which are left out",
    "unmixed": "Mixtures that equal their one source, and so have no improvement",
}


def evaluation_page(
    task: Task, rows: Mapping[int, Row], summary: Mapping[str, Any], findings: Sequence[Section]
) -> Page:
    """The report of one task. `rows` is keyed by each mixture's index."""
    table = list(rows.values())
    keys = leading_keys(table)
    notes = [f"{text}: {summary[key]}." for key, text in _COUNTED.items() if summary[key]]
    unitless = " and ".join(label(name) for name in MEASURES if name in summary)
    sections = [
        Section(
            "Scores",
            " ".join(["In dB" + (f", but for {unitless}." if unitless else "."), INTERVALS, *notes]),
            [_score_table(table, task.roles)],
        ),
        Section("Distribution", plots=_distribution(table, task, keys[0])),
        *findings,
        _examples(task, rows, keys[0]),
    ]
    usual = {**vars(DataOptions()), "inference": "separate", "sample_rate": summary["settings"].get("sample_rate")}
    unusual = [f"{name}={value}" for name, value in summary["settings"].items() if value != usual.get(name)]
    subtitle = ", ".join([f"{len(table)} mixtures of {task.data_name}", *unusual])
    headline = {
        label(key): found
        for key in keys
        if key.removesuffix("_i") not in MEASURES and (found := mean(column(table, key)))
    }
    return Page(task.system.name, subtitle, sections, headline)


def sets_page(model: str, sets: Mapping[str, Sequence[Row]]) -> Page:
    """One system on several sets."""
    keys = leading_keys([row for rows in sets.values() for row in rows])
    lines = [[name, len(rows), *(mean(column(rows, key)) for key in keys)] for name, rows in sets.items()]
    section = Section(
        "Test sets",
        f"{INTERVALS} Each set has its own report under sets/.",
        [Table(["Set", "Mixtures", *map(label, keys)], lines)],
        side_by_side_plots(sets, keys[0]),
    )
    return Page(model, f"{len(sets)} test sets", [section])


def side_by_side_plots(evaluations: Mapping[str, Sequence[Row]], key: str) -> list[plots.Plot]:
    values = {name: column(rows, key) for name, rows in evaluations.items()}
    axis = f"{label(key)} (dB)"
    return [
        plots.bars("Means, with their confidence intervals.", axis, {name: mean(v) for name, v in values.items()}),
        plots.histogram("The scores of single mixtures. Dashed lines are means.", axis, values),
    ]


def _score_table(rows: Sequence[Row], roles: Sequence[str]) -> Table:
    present = keys_of(rows)
    lines = []
    for prefix in ("", *(source_key(role, "") for role in roles)):
        for metric in METRICS:
            if prefix + metric in present:
                keys = (f"{metric}_i", metric, f"input_{metric}")
                lines.append([label(prefix + metric), *(mean(column(rows, prefix + key)) for key in keys)])
    return Table(["Metric", "Improvement", "Output", "Input"], lines)


def _distribution(rows: Sequence[Row], task: Task, key: str) -> list[plots.Plot]:
    scores = {role: column(rows, source_key(role, key)) for role in task.scored_roles} or {"": column(rows, key)}
    drawn = [plots.histogram("The scores of single mixtures. Dashed lines are means.", f"{label(key)} (dB)", scores)]
    if key == "si_sdr_i":
        # One point for each source, since the input SI-SDRs of a mixture's two sources average to about zero.
        points: dict[str, list[tuple[float, float]]] = {}
        for name in task.scored_roles or task.source_names:
            pairs = column_pairs(rows, source_key(name, "input_si_sdr"), source_key(name, key))
            points.setdefault(name if task.roles else "", []).extend(pairs)
        caption = "Input against improvement, for each source."
        drawn.append(plots.scatter(caption, "Input SI-SDR (dB)", "SI-SDRi (dB)", points))
    return drawn


def _examples(task: Task, rows: Mapping[int, Row], key: str) -> Section:
    """Separates three mixtures again, which costs less than keeping every one."""
    ranked = sorted((index for index in rows if key in rows[index]), key=lambda index: rows[index][key])
    chosen: dict[int, str] = {}
    for title, index in (("Best", ranked[-1]), ("Median", ranked[len(ranked) // 2]), ("Worst", ranked[0])):
        chosen.setdefault(index, f"{title}: {rows[index][key]:.1f} dB {label(key)}")
    excerpts = [
        excerpt(title, task.system.trial(task.mixtures[index]), task.source_names) for index, title in chosen.items()
    ]
    return Section(
        "Examples",
        "An example's tracks share one time axis, one gain and one colour scale, on which 0 dB is its loudest point.",
        excerpts=excerpts,
    )
