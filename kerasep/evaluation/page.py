"""The parts of a report, and their two forms: one HTML file that loads nothing, and text for a terminal."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2

import kerasep
from kerasep.evaluation.excerpts import Excerpt
from kerasep.evaluation.plots import Plot
from kerasep.evaluation.statistics import Mean
from kerasep.host import files

Cell = str | int | float | Mean | None


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows whose first cell names them."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def __str__(self) -> str:
        lines = [[printable(format_cell(cell)) for cell in row] for row in (self.header, *self.rows)]
        first, *widths = (max(map(len, cells)) for cells in zip(*lines, strict=True))
        return "\n".join(
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in lines
        )


@dataclasses.dataclass(frozen=True)
class Section:
    """One finding.

    Attributes:
        summary: Its figures for `summary.json`.
        files: More text files for the output folder, by their relative paths.
    """

    title: str
    text: str = ""
    tables: Sequence[Table] = ()
    plots: Sequence[Plot] = ()
    excerpts: Sequence[Excerpt] = ()
    summary: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    files: Mapping[str, str] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Page:
    """A report. `headline` holds the few figures that are shown large."""

    title: str
    subtitle: str
    sections: Sequence[Section]
    headline: Mapping[str, Mean] = dataclasses.field(default_factory=dict)

    def __str__(self) -> str:
        parts = [printable(f"{self.title}: {self.subtitle}")]
        for section in self.sections:
            if section.tables:
                parts.append(printable(section.title) + "\n" + "\n\n".join(map(str, section.tables)))
        return "\n\n".join(parts)

    def write(self, path: Path) -> None:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("kerasep.evaluation"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters["cell"] = format_cell
        files.write_text(path, environment.get_template("page.html").render(page=self, version=kerasep.__version__))


def format_cell(cell: Cell) -> str:
    if isinstance(cell, Mean):
        return format_cell(cell.value) + ("" if cell.margin is None else f" ± {cell.margin:.2f}")
    if isinstance(cell, float):
        return f"{cell:z.2f}"
    return "-" if cell is None else str(cell)


def percent(share: float | None) -> str | None:
    return None if share is None else f"{100 * share:.1f} %"


def printable(text: str) -> str:
    """Replaces what a terminal would obey or could not encode."""
    return "".join(character if character.isprintable() else "?" for character in text)
