"""Keeps, of the changes of order that the search proposes, only those that are clear.

The search fits its profiles to the very frames that it sorts, so with little speech it finds two voices in anything.
Here a simpler model judges: one mean timbre and one histogram of pitch for each voice, and one covariance for all.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kerasep.runtime.talkers.voices import Profiles

_CHANCE_DISTANCE = 150.0  # what chance adds to the distance from a voice, times that voice's frames


class Thresholds(NamedTuple):
    """How clear a change must be.

    Attributes:
        change_cost: What it must gain, in nats.
        least_distance: The squared Mahalanobis distance that tells two talkers from one.
        least_frames: The speech that it takes to find a talker whom the model has not found.
    """

    change_cost: float
    least_distance: float
    least_frames: int


FOR_ONE_PASS = Thresholds(40.0, 5.5, 70)
FOR_PIECES = Thresholds(25.0, 3.0, 40)  # after a seam in a pause, the model's order is a matter of chance


class Runs:
    """The stretches between proposed changes. Orders are `(runs, voices)`: the output that holds each voice.

    Arguments:
        outputs: For each run, the profile of each output.
        known: The profiles of the voices before the first run.
    """

    def __init__(self, outputs: list[Profiles], known: Profiles | None) -> None:
        self._moments, self._pitches = map(np.stack, zip(*outputs, strict=True))
        self._known = known

    def confirmed(self, orders: np.ndarray, thresholds: Thresholds) -> np.ndarray:
        """Undoes one change after another for as long as the fit that it brings is not worth its cost."""

        def net_fit(orders: np.ndarray) -> float:
            return self._voices(orders).fit() - thresholds.change_cost * (len(starts_of_runs(orders)) - 1)

        unchanged = np.tile(orders[0], (len(orders), 1))
        if self._voices(orders).fit() < net_fit(unchanged) + thresholds.change_cost:
            return unchanged
        while (best := max([orders, *_simpler(orders)], key=net_fit)) is not orders:
            orders = best
        split = _splits_a_talker(self._voices(unchanged), self._voices(orders), thresholds)
        return unchanged if split or net_fit(orders) <= net_fit(unchanged) else orders

    def _voices(self, orders: np.ndarray) -> Profiles:
        runs = np.arange(len(orders))[:, None]
        return Profiles(self._moments[runs, orders].sum(0), self._pitches[runs, orders].sum(0)).plus(self._known)


def starts_of_runs(orders: np.ndarray) -> np.ndarray:
    return np.append(0, np.flatnonzero(np.any(orders[1:] != orders[:-1], axis=1)) + 1)


def _splits_a_talker(before: Profiles, after: Profiles, thresholds: Thresholds) -> bool:
    """Whether an output that the model left nearly empty has got a voice that is too brief, or too like another."""
    counts = after.counts()
    filled = np.sort(before.counts())[counts.argsort().argsort()] < counts / 2
    alike = after.distances() < thresholds.least_distance + _CHANCE_DISTANCE * (1 / counts + 1 / counts[:, None])
    np.fill_diagonal(alike, False)
    return bool(np.any(filled & (alike.any(axis=1) | (counts < thresholds.least_frames))))


def _simpler(orders: np.ndarray) -> Iterator[np.ndarray]:
    """Each change left out: with the later ones as they are, and with the next coming back to the proposed order."""
    for start, stop in itertools.pairwise([*starts_of_runs(orders)[1:], len(orders)]):
        before = orders[start - 1]
        yield np.concatenate([orders[:start], orders[start:, np.argsort(orders[start])[before]]])
        yield np.concatenate([orders[:start], np.tile(before, (stop - start, 1)), orders[stop:]])
