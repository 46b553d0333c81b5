"""The Viterbi search for the order of the outputs that best fits the profiles of the voices."""

import numpy as np

from kerasep.runtime.talkers import confirming, matching
from kerasep.runtime.talkers.voices import Frames, Profiles

STEP_FRAMES = 4  # the search goes by steps of 128 ms

_CANDIDATE_STEPS = 24
_CHANGE_COST, _AUDIBLE_CHANGE_COST = 4.0, 15.0  # nats
_REACH = 24  # the frames by which a change may be moved from its step
_MOVE_COST, _LOUD_CUT_COST = 0.8, 2.0  # nats: for each frame moved, and for a cut where it is loudest


class Search:
    """The search for orders within one window."""

    def __init__(self, frames: Frames, presence: np.ndarray, first_order: np.ndarray | None) -> None:
        self.frames, self._presence, self._first_order = frames, presence, first_order
        self._activity = _by_step(presence) / STEP_FRAMES  # (steps, outputs)
        self._count = presence.shape[1]
        self._change_costs = _CHANGE_COST + _AUDIBLE_CHANGE_COST * self._activity.max(axis=1)

    def weights(self, orders: np.ndarray, start: int = 0) -> np.ndarray:
        """`(frames, outputs, voices)` for orders that begin at step `start`, and zero elsewhere."""
        chosen = np.zeros((len(self._activity), self._count, self._count), np.float32)
        chosen[start : start + len(orders)] = orders[:, None] == np.arange(self._count)[:, None]
        return np.repeat(chosen, STEP_FRAMES, axis=0) * self._presence[..., None]

    def overlap(self) -> float:
        """How busy the second busiest output of each moment is, as a share of the busiest."""
        second, first = np.sort(self._activity, axis=1).sum(axis=0)[-2:]
        return float(second / max(first, 1e-9))

    def outputs(self, start: int, stop: int) -> Profiles:
        """The profile of each output between two steps."""
        span = slice(start * STEP_FRAMES, stop * STEP_FRAMES)
        weights = self._presence[span, :, None] * np.eye(self._count, dtype=np.float32)
        return Profiles.of(Frames(*(values[span] for values in self.frames)), weights)

    def seeds(self, steps: int, count: int) -> list[Profiles]:
        """First profiles, each from a few seconds in which all outputs are busy, in the model's own order."""
        starts = np.arange(0, len(self._activity), steps)
        busiest = starts[np.argsort(-np.add.reduceat(self._activity, starts).min(axis=1))[:count]]
        unchanged = np.tile(np.arange(self._count), (len(self._activity), 1))
        spans = [self.weights(unchanged[start : start + steps], start) for start in busiest]
        return [Profiles.of(self.frames, weights) for weights in (self.weights(unchanged), *spans)]

    def net_fit(self, orders: np.ndarray) -> float:
        """The fit of the simpler model that confirms changes, less their cost."""
        changes = len(confirming.starts_of_runs(orders)) - 1
        return Profiles.of(self.frames, self.weights(orders)).fit() - confirming.FOR_PIECES.change_cost * changes

    def best(self, profiles: Profiles) -> tuple[float, np.ndarray]:
        """The best score, and its `(steps, voices)` orders."""
        evidence = _by_step(profiles.evidence(self.frames) * self._presence[..., None])  # (steps, outputs, voices)
        states = self._candidates(evidence)
        gains = evidence[:, states, np.arange(self._count)].sum(axis=2)
        scores = np.zeros(len(states))
        if self._first_order is not None:
            scores[np.any(states != self._first_order, axis=1)] = -np.inf
        came_from, stay = np.empty(gains.shape, int), np.arange(len(states))
        for step, (gain, cost) in enumerate(zip(gains, self._change_costs, strict=True)):
            leader = scores.argmax()
            changed = scores[leader] - cost
            came_from[step] = np.where(scores >= changed, stay, leader)
            scores = np.maximum(scores, changed) + gain
        path = [scores.argmax()]
        for origins in came_from[:0:-1]:
            path.append(origins[path[-1]])
        return float(scores.max()), states[path[::-1]]

    def to_the_frame(self, orders: np.ndarray, profiles: Profiles) -> np.ndarray:
        """`(frames, voices)` orders, with each change moved to the best frame near it."""
        fine, voice_indices = np.repeat(orders, STEP_FRAMES, axis=0), np.arange(self._count)
        bounds, profiles = [*confirming.starts_of_runs(fine), len(fine)], profiles.sharing_a_covariance()
        for before, start, after in zip(bounds, bounds[1:], bounds[2:], strict=False):
            near = slice(max(start - _REACH, (before + start) // 2), min(start + _REACH, (start + after) // 2))
            frames, presence = Frames(*(values[near] for values in self.frames)), self._presence[near]
            evidence = profiles.evidence(frames) * presence[..., None]
            old, new = fine[[start - 1, start]]
            gains = np.sum(evidence[:, old, voice_indices] - evidence[:, new, voice_indices], axis=1)
            loudness = np.sqrt(frames.power.sum(axis=1) / frames.power.sum(axis=1).max())
            moves = np.abs(np.arange(near.start + 1, near.stop) - start)
            costs = _LOUD_CUT_COST * (loudness[:-1] + loudness[1:]) + _MOVE_COST * moves
            kept = 1 + np.argmax(np.cumsum(gains)[:-1] - costs)
            fine[near][kept:], fine[near][:kept] = new, old
        return fine

    def _candidates(self, evidence: np.ndarray) -> np.ndarray:
        """All orders, or with too many sources for that, those that are best for some few seconds."""
        if self._count <= matching.MOST_SOURCES_TO_LIST:
            return matching.all_orders(self._count)
        spans = np.add.reduceat(evidence, np.arange(0, len(evidence), _CANDIDATE_STEPS))
        present = np.arange(self._count) if self._first_order is None else self._first_order
        return np.unique([present, *(matching.best_order(span.T) for span in spans)], axis=0)


def _by_step(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, STEP_FRAMES, *values.shape[1:]).sum(axis=1)
