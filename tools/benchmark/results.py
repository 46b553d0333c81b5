"""The benchmark's rounds as medians and ratios, a table and a plot."""

import statistics
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from kerasep.host import files

Rounds = dict[str, list[float]]
Result = dict[str, Any]


def summarize(ours: Rounds, peers: Rounds, operations: float | None, limit: float) -> list[Result]:
    """A row for each runner. `speedup` is over the fastest peer, and `limit` is in operations a second."""
    fastest_peer = min(map(statistics.median, peers.values()))
    return [
        {
            "runner": runner,
            "ours": runner in ours,
            "seconds": statistics.median(rounds),
            "speedup": fastest_peer / statistics.median(rounds),
            "share_of_limit": operations and operations / statistics.median(rounds) / limit,
            "rounds": rounds,
        }
        for runner, rounds in (ours | peers).items()
    ]


def table(report: Result) -> str:
    lines = ["| Work | Runner | Median (ms) | Range (ms) | Speed-up | Of the limit |", "| --- " * 6 + "|"]
    for case in report["cases"].values():
        for row in case["runners"]:
            spread = f"{1e3 * min(row['rounds']):.0f} to {1e3 * max(row['rounds']):.0f}"
            share = f"{row['share_of_limit']:.0%}" if row["share_of_limit"] else ""
            cells = (
                case["title"],
                row["runner"],
                f"{1e3 * row['seconds']:.0f}",
                spread,
                f"{row['speedup']:.2f}",
                share,
            )
            lines.append(f"| {' | '.join(cells)} |")
    lines.append("")
    for case in report["cases"].values():
        if peak := case["peak_memory"]:
            name = case["title"].partition(",")[0]
            lines.append(f"{name}: {peak['seconds']:g} s of audio take {peak['bytes'] / 1e6:.0f} MB at most in TFLite.")
    return "\n".join([*lines, _caption(report)])


def plot(report: Result, path: Path) -> None:
    cases = list(report["cases"].values())
    heights = [len(case["runners"]) for case in cases]
    figure = Figure(figsize=(8, 0.6 + 0.65 * len(cases) + 0.28 * sum(heights)), layout="constrained")
    for case, axes in zip(cases, figure.subplots(len(cases), squeeze=False, height_ratios=heights)[:, 0], strict=True):
        for place, row in enumerate(case["runners"]):
            rounds = [1e3 * seconds for seconds in row["rounds"]]
            axes.barh(place, 1e3 * row["seconds"], color="#2f7fc1" if row["ours"] else "#b5b5b5")
            axes.plot(rounds, [place] * len(rounds), "k.", markersize=3)
            label = f"{1e3 * row['seconds']:.0f} ms" + (f", {row['speedup']:.1f}×" if row["ours"] else "")
            axes.annotate(label, (max(rounds), place), (6, 0), textcoords="offset points", va="center", fontsize=9)
        if case["operations"]:
            axes.axvline(1e-6 * case["operations"] / report["limit_gflops"], color="#c0392b", linestyle="--")
        axes.set_yticks(range(len(case["runners"])), [row["runner"] for row in case["runners"]])
        axes.set_title(case["title"], loc="left", fontsize=10, fontweight="bold")
        axes.set_xlim(0, 1.25 * axes.get_xlim()[1])
        axes.invert_yaxis()
        axes.spines[["top", "right"]].set_visible(False)
    legend = "Milliseconds; shorter is faster. Dots are rounds, and the dashed line is the float32 limit."
    figure.supxlabel(f"{legend}\n{_caption(report)}", fontsize=8)
    with files.atomic(path) as partial:
        figure.savefig(partial, dpi=120)


def _caption(report: Result) -> str:
    return f"{report['processor']}, {report['threads']} threads. Limit: {report['limit_gflops']:.0f} GFLOP/s."
