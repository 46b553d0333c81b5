"""The same mixtures as real recordings come: by telephone, through a codec, or with talkers who pause."""

import dataclasses
from collections.abc import Callable

import numpy as np

from kerasep.data import Example
from kerasep.data.augmentation import effects
from kerasep.evaluation import plots
from kerasep.evaluation.analyses.analysis import Analysis
from kerasep.evaluation.metrics import Scores
from kerasep.evaluation.page import Section, Table
from kerasep.evaluation.score_table import Row
from kerasep.evaluation.statistics import average, column, mean, summarize
from kerasep.evaluation.task import Task
from kerasep.evaluation.trial import Trial

_SILENCED_SHARE = 0.4

# Changes the mixture and then the sources, `(1 + sources, samples, channels)`.
Condition = Callable[[np.ndarray, int, np.random.Generator], np.ndarray]


def _telephone(signals: np.ndarray, rate: int, generator: np.random.Generator) -> np.ndarray:
    return effects.telephone(signals, rate)


def _codec(signals: np.ndarray, rate: int, generator: np.random.Generator) -> np.ndarray:
    return np.concatenate([effects.coded(generator, signals[0], rate, "opus")[None], signals[1:]])


def _sparse(signals: np.ndarray, rate: int, generator: np.random.Generator) -> np.ndarray:
    paused = signals.copy()
    for source in paused[1:]:
        effects.silence_stretch(generator, source, _SILENCED_SHARE, rate)
    paused[0] += (paused[1:] - signals[1:]).sum(axis=0)
    return paused


_CONDITIONS: dict[str, Condition] = {"telephone": _telephone, "codec": _codec, "sparse": _sparse}


class Conditions(Analysis):
    name = "conditions"
    runs_system = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.rows: list[Scores] = []

    def observe(self, index: int, trial: Trial, row: Row) -> Scores:
        generator = np.random.default_rng(index)
        found = {}
        for name, condition in _CONDITIONS.items():
            scores = average(self.task.system.trial(_under(condition, trial.example, generator)).scores().values())
            if "si_sdr_i" in scores:
                found[name] = scores["si_sdr_i"]
        self.rows.append({"unchanged": row["si_sdr_i"], **found} if "si_sdr_i" in row else found)
        return {f"{name}_si_sdr_i": value for name, value in found.items()}

    def finish(self) -> Section:
        means = {name: mean(column(self.rows, name)) for name in ("unchanged", *_CONDITIONS)}
        return Section(
            "Conditions",
            "Telephone: mixture and references keep 300 to 3400 Hz. Codec: the mixture alone passes through Opus at a "
            f"low bit rate. Sparse: each source is silenced for a random {100 * _SILENCED_SHARE:g} % of the time.",
            [Table(["Condition", "SI-SDRi"], [[name.capitalize(), found] for name, found in means.items()])],
            [plots.bars("Means, with their confidence intervals.", "SI-SDRi (dB)", means)],
            summary=summarize(self.rows, {name: name for name in means}),
        )


def _under(condition: Condition, example: Example, generator: np.random.Generator) -> Example:
    signals = np.concatenate([example.mixture[None], example.sources])
    changed = condition(np.atleast_3d(signals), example.sample_rate, generator).reshape(signals.shape)
    return dataclasses.replace(example, mixture=changed[0], sources=changed[1:])
