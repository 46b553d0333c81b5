"""Usage: python tools/measure/score_fetal_ecg.py RECORD.edf... [--model MODEL] [--plot FILE.png]

Scores fetal beat detection on recordings laid out as in ADFECGDB, with the true beats in RECORD.edf.qrs.
Each abdominal lead is taken alone. One beat detector runs on the lead as it is, on what is left after
subtracting a template of the mother's beat, and on the model's fetal output. Prints F1 within 50 ms as CSV.
"""

import csv
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.signal
import wfdb
from absl import flags
from matplotlib.figure import Figure

import kerasep
from kerasep.audio.ecg import read_ecg
from kerasep.commands import command
from kerasep.errors import DataError, ModelError, SettingError
from kerasep.host import files

TOLERANCE_SECONDS = 0.05
TEMPLATE_BEATS = 30
PLOTTED_SECONDS = (60, 66)


def band_pass(signal: np.ndarray, rate: int, low: float, high: float) -> np.ndarray:
    band = scipy.signal.butter(3, (low, min(high, 0.45 * rate)), "bandpass", fs=rate, output="sos")
    return scipy.signal.sosfiltfilt(band, signal)


def peaks(envelope: np.ndarray, rate: int, shortest_interval: float, share: float) -> np.ndarray:
    """Peaks that reach `share` of the typical height of the beats around them."""
    step = rate // 10
    tallest = scipy.ndimage.maximum_filter1d(envelope, round(3 * shortest_interval * rate))[::step]
    typical = np.repeat(scipy.ndimage.median_filter(tallest, 81), step)[: len(envelope)]
    return scipy.signal.find_peaks(envelope, height=share * typical, distance=shortest_interval * rate)[0]


def fetal_beats(signal: np.ndarray, rate: int) -> np.ndarray:
    """The detector that all methods share. It is blind to polarity and level, and allows up to 200 beats a minute."""
    return peaks(np.abs(scipy.signal.hilbert(band_pass(signal, rate, 15, 45))), rate, 0.3, 0.3)


def maternal_beats(signal: np.ndarray, rate: int) -> np.ndarray:
    """Finds the wide QRS complexes roughly, and then exactly by matching their median shape."""
    wide, reach = band_pass(signal, rate, 5, 20), rate // 10
    beats = peaks(np.abs(scipy.signal.hilbert(wide)), rate, 0.42, 0.5)
    for _ in range(2):
        shape = np.median(windows(wide, beats, reach, reach + 1), axis=0)
        beats = peaks(scipy.signal.correlate(wide, shape, "same"), rate, 0.42, 0.45)
    return beats


def windows(signal: np.ndarray, beats: np.ndarray, before: int, after: int) -> np.ndarray:
    return np.pad(signal, (before, after))[beats[:, None] + np.arange(before + after)]


def subtract_template(lead: np.ndarray, rate: int) -> np.ndarray:
    """Subtracts the mean of the nearest maternal beats from each, with its QRS fitted in height and timing."""
    signal = band_pass(lead, rate, 2, 100)
    beats = maternal_beats(signal, rate)
    if len(beats) < 2:
        return signal
    interval = int(np.median(np.diff(beats)))
    before, after = interval * 35 // 100, interval * 65 // 100
    cycles = windows(signal, beats, before, after)
    templates = scipy.ndimage.uniform_filter1d(cycles, TEMPLATE_BEATS, axis=0)
    in_qrs = np.abs(np.arange(-before, after)) < 0.06 * rate
    mother = np.zeros(before + len(signal) + after)
    for beat, cycle, template in zip(beats, cycles, templates, strict=True):
        parts = np.stack([template * in_qrs, np.gradient(template) * in_qrs], axis=1)
        mother[beat : beat + before + after] = template + parts @ np.linalg.lstsq(parts, cycle - template)[0]
    return signal - mother[before:-after]


def f1_score(found: np.ndarray, true: np.ndarray) -> float:
    """Both are sorted times in seconds. A true beat is matched at most once."""
    hits = at = 0
    for time in found:
        while at < len(true) and true[at] < time - TOLERANCE_SECONDS:
            at += 1
        if at < len(true) and true[at] <= time + TOLERANCE_SECONDS:
            hits, at = hits + 1, at + 1
    return 2 * hits / max(len(found) + len(true), 1)


def true_beats(record: Path, rate: int) -> np.ndarray:
    if not Path(f"{record}.qrs").is_file():
        raise DataError(f"{record}.qrs: is missing. It holds the true fetal beats, as WFDB annotations.")
    annotations = wfdb.rdann(str(record.absolute()), "qrs")
    return annotations.sample / (annotations.fs or rate)


def plot(path: str, leads: dict[str, np.ndarray], rate: int, true: np.ndarray, title: str) -> None:
    """`leads` holds mixture, mother and fetus for each lead's name."""
    seconds = next(iter(leads.values())).shape[1] / rate
    start, stop = PLOTTED_SECONDS if seconds >= PLOTTED_SECONDS[1] else (0, min(6, int(seconds)))
    figure = Figure(figsize=(14, 1 + 1.7 * len(leads)), layout="constrained")
    grid = figure.subplots(len(leads), 3, sharex=True, sharey="row", squeeze=False)
    for row, (name, signals) in zip(grid, leads.items(), strict=True):
        row[0].set_ylabel(name, parse_math=False)
        for axes, signal, colour in zip(row, signals, ("0.25", "C0", "C3"), strict=True):
            shown = signal[start * rate : stop * rate]
            axes.plot(start + np.arange(len(shown)) / rate, shown - np.median(shown), color=colour, linewidth=0.7)
        beats = true[(true >= start) & (true < stop)]
        row[2].plot(beats, np.full(len(beats), 0.05), "k^", markersize=4, transform=row[2].get_xaxis_transform())
    for axes, heading in zip(grid[0], ("Mixture", "Mother", "Fetus (▲ true beats)"), strict=True):
        axes.set_title(heading)
    figure.supxlabel("Time (s)")
    figure.suptitle(title, parse_math=False)
    with files.atomic(path) as partial:
        figure.savefig(partial, dpi=90)


def score(values: flags.FlagValues, records: list[str]) -> None:
    if not records:
        raise SettingError("name at least one recording. See --help.")
    separator = kerasep.load(values.model)
    if not {"maternal", "fetal"} <= set(separator.source_names):
        raise ModelError(f"{values.model}: separates {', '.join(separator.source_names)}, not maternal and fetal.")
    order = [separator.source_names.index(name) for name in ("maternal", "fetal")]
    scores = {}
    for number, record in enumerate(map(Path, records)):
        recording = read_ecg(record)
        rate, true, plotted = recording.sample_rate, true_beats(record, recording.sample_rate), {}
        for name, lead in zip(recording.leads, recording.signals.T, strict=True):
            if name.lower().startswith("abdom"):
                mother, fetus = separator.separate(lead, rate)[order]
                methods = (lead, subtract_template(lead, rate), fetus)
                scores[record.stem, name] = [f1_score(fetal_beats(signal, rate) / rate, true) for signal in methods]
                plotted[name] = np.stack([lead, mother, fetus])
        if not plotted:
            raise DataError(f"{record}: has no lead named Abdomen_1 or the like, only {', '.join(recording.leads)}.")
        if values.plot and number == 0:
            plot(values.plot, plotted, rate, true, record.stem)
    scores["mean", ""] = np.mean(list(scores.values()), axis=0)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["record", "lead", "no_separation", "template_subtraction", "model"])
    writer.writerows([*key, *(f"{value:.3f}" for value in row)] for key, row in scores.items())


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("model", "fetal-ecg", "A MODEL with the sources maternal and fetal.", values)
    flags.DEFINE_string("plot", None, "Draw six seconds of the first recording into this file.", values)
    return command.run("score_fetal_ecg", __doc__, values, score, argv)


if __name__ == "__main__":
    sys.exit(main())
