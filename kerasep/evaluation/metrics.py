"""The scores of estimates that have been matched to their references."""

from collections.abc import Collection

import numpy as np

from kerasep.errors import SettingError, check_choice
from kerasep.evaluation import perceptual
from kerasep.evaluation.bss_eval import bss_eval
from kerasep.evaluation.decibels import LIMIT_DB, centered, ratio_db
from kerasep.evaluation.extras import import_extra

METRICS = ("si_sdr", "sdr", "sir", "sar", "stoi", "pesq")
DEFAULT_METRICS = ("si_sdr", "sdr", "sir", "sar")

Scores = dict[str, float]


def si_sdr(references: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """Zero-mean SI-SDR in dB of all pairs of `(signals, samples[, channels])`, as `(references, estimates)`."""
    references, estimates = centered(references), centered(estimates)
    reference_energy, total = (np.einsum("st,st->s", rows, rows) for rows in (references, estimates))
    target = np.square(references @ estimates.T) / np.where(reference_energy > 0, reference_energy, 1)[:, None]
    return ratio_db(target, total - target)


def check_metrics(metrics: Collection[str]) -> None:
    """Refuses an unknown or uninstalled metric before any work is done."""
    for metric in metrics:
        if metric == "museval":
            raise SettingError("museval is an analysis, not a metric. Use --analyses=museval.")
        check_choice("--metrics", metric, METRICS)
        if metric in perceptual.MODULES:
            import_extra(perceptual.MODULES[metric], metric)


def measure(
    references: np.ndarray,
    estimates: np.ndarray,
    mixture: np.ndarray,
    sample_rate: int,
    metrics: Collection[str] = (),
    noises: Collection[int] = (),
) -> list[Scores]:
    """For each estimate, SI-SDR and each of `metrics` as `name`, `name_i` (the improvement) and `input_name`.

    References beyond the last estimate only count as interference. What is undefined is left out: SIR with one
    reference, the SAR of a mixture, which has no artifacts, an improvement on a mixture that already is the reference,
    and the STOI and PESQ of the references whose places are in `noises`.
    """
    candidates = np.concatenate([estimates, mixture[None]])
    pairwise = {"si_sdr": si_sdr(references, candidates)}
    if {"sdr", "sir", "sar"} & set(metrics):
        found = bss_eval(references, candidates, sdr_only=not {"sir", "sar"} & set(metrics))
        pairwise |= {name: values for name, values in found.items() if name in metrics}
    if len(references) == 1:
        pairwise.pop("sir", None)

    scores = []
    for source, estimate in enumerate(estimates):
        pairs = {name: (values[source, source], values[source, -1]) for name, values in pairwise.items()}
        if source not in noises:
            pairs |= _as_heard(references[source], estimate, mixture, sample_rate, metrics)
        mixed = pairs["si_sdr"][1] < LIMIT_DB
        scored: Scores = {}
        for name, (output, before) in pairs.items():
            scored[name] = float(output)
            if mixed and name != "sar":
                scored |= {f"{name}_i": float(output - before), f"input_{name}": float(before)}
        scores.append(scored)
    return scores


def _as_heard(
    reference: np.ndarray, estimate: np.ndarray, mixture: np.ndarray, sample_rate: int, metrics: Collection[str]
) -> dict[str, tuple[float, float]]:
    pairs = {}
    for name in (name for name in perceptual.MEASURES if name in metrics):
        clean, *others = np.atleast_3d(np.stack([reference, estimate, mixture])).mean(axis=2)
        output, before = (perceptual.MEASURES[name](clean, other, sample_rate) for other in others)
        if output is not None and before is not None:
            pairs[name] = output, before
    return pairs
