"""The picture of one track of an example. All have the same frame, so that stacked ones line up in time."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import signal

from kerasep.evaluation import plots
from kerasep.evaluation.decibels import ratio_db

_RANGE_DB = 70
_COLUMNS = 900
_SIZE = (8.0, 1.7)
_FRAME, _COLOR_BAR = (0.065, 0.24, 0.845, 0.71), (0.92, 0.24, 0.012, 0.71)
_FONT = {"font.size": 8.5}


def spectrograms(signals: np.ndarray, rate: int, start: float) -> list[str]:
    """Of `(tracks, samples, channels)` that begin `start` seconds in, on one colour scale."""
    window_length = 1 << round(np.log2(0.032 * rate))
    hop_length = int(np.clip(signals.shape[1] // _COLUMNS, 1, window_length))
    # Frame n is then centred on sample n * hop_length.
    padded = np.pad(signals, ((0, 0), (window_length // 2, window_length // 2 + hop_length), (0, 0)))
    power = signal.spectrogram(padded, rate, "hann", window_length, window_length - hop_length, axis=1)[2].sum(axis=2)
    hop, half_bin = hop_length / rate, rate / window_length / 2000
    extent = (start - hop / 2, start + (power.shape[-1] - 0.5) * hop, -half_bin, rate / 2000 + half_bin)
    pictures = []
    for levels in ratio_db(power, power.max()):
        with plots.styled(_FONT):
            figure, axes = _frame("Frequency (kHz)", start, signals.shape[1] / rate)
            image = axes.imshow(levels, "magma", aspect="auto", vmin=-_RANGE_DB, vmax=0, origin="lower", extent=extent)
            axes.set(ylim=(0, rate / 2000))
            axes.grid(False)
            axes.locator_params(axis="y", nbins=5, steps=[1, 2, 4, 5, 10])
            bar = figure.colorbar(
                image, figure.add_axes(_COLOR_BAR), label="Level (dB)", ticks=range(0, -_RANGE_DB, -20)
            )
            bar.outline.set_visible(False)  # type: ignore[operator]
            pictures.append(_encoded(figure))
    return pictures


def waveforms(signals: np.ndarray, rate: int, start: float) -> list[str]:
    """Of the first channel of `(tracks, samples, channels)`, which lie within -1 to 1."""
    pictures = []
    for samples in signals[..., 0]:
        with plots.styled(_FONT):
            figure, axes = _frame("Amplitude", start, len(samples) / rate)
            axes.plot(start + np.arange(len(samples)) / rate, samples, linewidth=0.7)
            axes.set(ylim=(-1, 1), yticks=[-1, 0, 1])
            pictures.append(_encoded(figure))
    return pictures


def _frame(y_label: str, start: float, seconds: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=_SIZE)
    axes = figure.add_axes(_FRAME, ylabel=y_label, xlim=(start, start + seconds))
    axes.set_xlabel("Time (s)", labelpad=1)
    return figure, axes


def _encoded(figure: Figure) -> str:
    encoded = io.BytesIO()
    figure.savefig(encoded, format="jpeg", dpi=200, pil_kwargs={"quality": 82})
    return plots.data_uri("image/jpeg", encoded.getvalue())
