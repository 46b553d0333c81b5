"""One separated mixture, with each reference matched to an output."""

import dataclasses
from collections.abc import Collection

import numpy as np
from scipy.optimize import linear_sum_assignment

from kerasep.data import Example
from kerasep.errors import DataError
from kerasep.evaluation.decibels import audible, energy
from kerasep.evaluation.metrics import Scores, measure, si_sdr


@dataclasses.dataclass(frozen=True)
class Trial:
    """A mixture and what a system made of it.

    Attributes:
        example: The mixture and all its references.
        outputs: All of the system's outputs, in its own order.
        sources: The indices of the references that are scored, which leaves out silent ones.
        matches: For each of those, the index of its output.
    """

    example: Example
    outputs: np.ndarray
    sources: np.ndarray
    matches: np.ndarray

    @classmethod
    def match(cls, example: Example, outputs: np.ndarray, *, ordered: bool) -> "Trial":
        """Keeps the order of `ordered` outputs. Of others, takes the loudest in the order with the best SI-SDR."""
        sources = audible(example.sources)
        if len(sources) > len(outputs):
            raise DataError(
                f"{example.name}: has {len(sources)} sources, and the model has {len(outputs)} outputs. "
                "Use a model with more, or --num_sources for an attractor network."
            )
        if ordered or not len(sources):
            return cls(example, outputs, sources, sources)
        loudest = np.argsort(-energy(outputs), kind="stable")[: len(sources)]
        _, order = linear_sum_assignment(si_sdr(example.sources[sources], outputs[loudest]), maximize=True)
        return cls(example, outputs, sources, loudest[order])

    @property
    def references(self) -> np.ndarray:
        """The references that are scored: `(sources, samples[, channels])`."""
        return self.example.sources[self.sources]

    @property
    def estimates(self) -> np.ndarray:
        """In the order of `references`."""
        return self.outputs[self.matches]

    def example_of(self, sources: np.ndarray) -> Example:
        """The example mixed anew from those sources alone."""
        kept = np.zeros_like(self.example.sources)
        kept[sources] = self.example.sources[sources]
        return dataclasses.replace(self.example, mixture=kept.sum(axis=0), sources=kept)

    def scores(
        self, metrics: Collection[str] = (), span: slice = slice(None), noise: int | None = None
    ) -> dict[int, Scores]:
        """The scores over a span of samples, by the index of each reference that has an output and is not silent there.

        The reference at the index `noise` gets no score that is meant for speech.
        """
        example = self.example
        sounding = audible(example.sources[:, span])
        kept = np.isin(self.sources, sounding)
        if not kept.any():
            return {}
        scored = self.sources[kept].tolist()
        unscored = np.setdiff1d(np.intersect1d(sounding, audible(example.sources)), scored).tolist()
        references, estimates = example.sources[scored + unscored, span], self.outputs[self.matches[kept], span]
        noises = [place for place, source in enumerate(scored) if source == noise]
        scores = measure(references, estimates, example.mixture[span], example.sample_rate, metrics, noises)
        return dict(zip(scored, scores, strict=True))
