"""Plots as data URIs. They use no pyplot, so they need no display and leave the user's figures alone."""

import base64
import contextlib
import dataclasses
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.rcsetup import cycler
from matplotlib.ticker import MaxNLocator

from kerasep.evaluation.statistics import Mean
from kerasep.host import files

COLORS = ("#2563c9", "#e0761f", "#1c9a6c", "#c4407e", "#7a5bd0", "#8a7a2c", "#3aa5c4", "#6b7280")
RGB = to_rgba_array(COLORS)[:, :3]
GREY = "#9aa3b0"
_MOST_SERIES_AS_BARS = 4
_STYLE = {
    "axes.axisbelow": True,
    "axes.edgecolor": "#5b6575",
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=COLORS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "grid.color": "#e8ebf0",
    "legend.frameon": False,
    "svg.hashsalt": "kerasep",
    "text.parse_math": False,
}


@dataclasses.dataclass
class Plot:
    """A picture for a page. With `copy`, it is also written to that file."""

    caption: str
    uri: str = ""
    copy: Path | None = None

    @contextlib.contextmanager
    def draw(self, x_label: str, y_label: str, size: tuple[float, float] = (4.8, 3.2)) -> Iterator[Axes]:
        """Yields axes, and keeps what was drawn on them."""
        with styled():
            figure = Figure(figsize=size, layout="constrained")
            axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
            yield axes
            if axes.get_legend_handles_labels()[1]:
                for handle in figure.legend(loc="outside upper center", ncols=2).legend_handles:
                    if isinstance(handle, PathCollection):
                        handle.set(alpha=1, sizes=[40])
            encoded = io.BytesIO()
            figure.savefig(encoded, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
            if self.copy:
                with files.atomic(self.copy) as partial:
                    figure.savefig(partial, dpi=200)
        self.uri = data_uri("image/svg+xml", encoded.getvalue())


@contextlib.contextmanager
def styled(changes: Mapping[str, object] | None = None) -> Iterator[None]:
    """The look of all plots. A dollar sign in a name is not mathematics, and a missing glyph is no news."""
    with matplotlib.rc_context({**_STYLE, **(changes or {})}), warnings.catch_warnings():  # type: ignore[dict-item]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def data_uri(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def histogram(caption: str, x_label: str, series: Mapping[str, Sequence[float]]) -> Plot:
    """Histograms on shared bins, each with a line at its mean. A series named "" has no legend."""
    plot = Plot(caption)
    filled = {f"C{index}": (name, values) for index, (name, values) in enumerate(series.items()) if len(values)}
    pooled = np.concatenate(list(series.values()))
    low, high = np.histogram_bin_edges(pooled, 1)
    count = int(np.clip(3 * np.sqrt(len(pooled)) / max(len(filled), 1), 14, 36))
    bins = [*MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)]
    bins[0], bins[-1] = min(bins[0], low), max(bins[-1], high)
    with plot.draw(x_label, "Mixtures") as axes:
        axes.locator_params(axis="y", integer=True)
        axes.grid(axis="x", visible=False)
        if filled:
            names, scores = zip(*filled.values(), strict=True)
            # The series' bars stand side by side in each bin, unless that would make them hairs.
            bars = len(filled) <= _MOST_SERIES_AS_BARS
            axes.hist(scores, bins, label=names, color=list(filled), histtype="bar" if bars else "step", rwidth=0.85)
        for color, (_, values) in filled.items():
            line = axes.axvline(float(np.mean(values)), color="black" if len(series) == 1 else color, linestyle="--")
            line.set_path_effects([withStroke(linewidth=3, foreground="white")])
    return plot


def scatter(
    caption: str, x_label: str, y_label: str, series: Mapping[str, Sequence[Sequence[float]]], *, diagonal: bool = False
) -> Plot:
    """Series of (x, y) points."""
    plot = Plot(caption)
    with plot.draw(x_label, y_label) as axes:
        for name, points in series.items():
            x, y = np.reshape(points, (-1, 2)).T
            axes.scatter(x, y, s=20, alpha=0.6 if len(x) < 1000 else 0.2, linewidths=0, label=name, rasterized=True)
        if diagonal:
            axes.axline((axes.get_xlim()[0],) * 2, slope=1, color=GREY, linewidth=1)
    return plot


def draw_means(axes: Axes, means: Mapping[float, Mean | None], name: str = "", **style: object) -> None:
    """A line through means, in the band of their confidence intervals."""
    points = [(x, found.value, found.margin or 0.0) for x, found in means.items() if found]
    x, y, margin = np.reshape(points, (-1, 3)).T
    (line,) = axes.plot(x, y, label=name, **style)  # type: ignore[arg-type]
    axes.fill_between(x, y - margin, y + margin, color=line.get_color(), alpha=0.15, linewidth=0)


def bars(caption: str, x_label: str, means: Mapping[str, Mean | None]) -> Plot:
    """A bar with its confidence interval for each name."""
    plot = Plot(caption)
    known = {name: found for name, found in means.items() if found}
    with plot.draw(x_label, "", size=(4.8, max(2.0, 0.9 + 0.4 * len(known)))) as axes:
        values, margins = [found.value for found in known.values()], [found.margin or 0 for found in known.values()]
        axes.barh(range(len(known)), values, xerr=margins, height=0.6, alpha=0.85)
        axes.set_yticks(range(len(known)), [name if len(name) <= 26 else f"…{name[-25:]}" for name in known])
        axes.grid(axis="y", visible=False)
        axes.invert_yaxis()
    return plot
