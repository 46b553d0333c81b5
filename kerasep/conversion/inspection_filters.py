"""The encoder's filters in the frequency domain, band by band, as in figure 3 of Papantonakis et al. (2022)."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kerasep.errors import ModelError, check_choice
from kerasep.host import files

_FLOOR_DB = -30


def band_responses(model: Any) -> list[np.ndarray]:
    """For each band, `(filters, frequencies)` in dB under each filter's own peak, sorted by where that peak is."""
    basis: Any = getattr(model, "basis", None)
    if not hasattr(basis, "frequency_responses"):
        kind = type(basis).__name__ if basis else "none"
        raise ModelError(
            f"--plot draws a LearnedBasis, which has one filter a coefficient. This model's basis is {kind}."
        )
    magnitudes = basis.frequency_responses() + 1e-12
    decibels = 20 * np.log10(magnitudes / magnitudes.max(axis=1, keepdims=True))
    bands = np.array_split(decibels, getattr(model.masker, "num_bands", 1))
    return [band[np.argsort(band.argmax(axis=1), kind="stable")] for band in bands]


def plot_filters(model: Any, path: Path) -> None:
    check_choice("--plot's extension", path.suffix.lower(), (".png", ".svg", ".pdf"))
    bands = band_responses(model)
    figure = Figure(figsize=(7, 6), layout="constrained")
    grid = figure.subplots(len(bands), 1, sharex=True, squeeze=False)[:, 0]
    for number, (axes, band) in enumerate(zip(grid, bands, strict=True), 1):
        extent = (0, model.sample_rate / 2, 0, len(band))
        image = axes.imshow(
            band, aspect="auto", origin="lower", interpolation="nearest", extent=extent, vmin=_FLOOR_DB, vmax=0
        )
        axes.set_ylabel(f"Band {number}" if len(bands) > 1 else "Filter")
    grid[0].set_title("Encoder filters, sorted by peak frequency")
    grid[-1].set_xlabel("Frequency (Hz)")
    figure.colorbar(image, ax=grid, label="dB under the filter's peak")
    with files.atomic(path) as partial:
        figure.savefig(partial, dpi=120)
