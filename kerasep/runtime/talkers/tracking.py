"""Keeps each talker on one output of a model that has no notion of who is who.

A model trained with PIT may exchange its outputs after any pause, and at times in mid-sentence, so matching pieces on
their overlap is not enough. Here each voice gets a profile, and a Viterbi search finds the order of the outputs at
every moment that fits the profiles best, with few changes, and those where they are least audible.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from kerasep.runtime.stages.blocks import Queue, fade_in
from kerasep.runtime.talkers import matching, voices
from kerasep.runtime.talkers.voices import Frames, Profiles

_STEP_FRAMES = 4  # the order may change every 128 ms
_SETTLED_STEPS, _LOOK_AHEAD_STEPS = 480, 240
_SEED_STEPS, _SEEDS = 48, 4
_ITERATIONS = 3
_FORGETTING = 0.9  # for each minute or so
_CHANGE_COST, _AUDIBLE_CHANGE_COST = 4.0, 15.0  # nats


def keep_order(blocks: Iterable[np.ndarray], sample_rate: int) -> Iterator[np.ndarray]:
    """Reorders the sources of `(samples, sources, channels)` blocks, holding about 90 s of them."""
    step = _STEP_FRAMES * voices.hop_length(sample_rate)
    queue, tracker, previous = Queue(blocks), _Tracker(), None
    span = (_SETTLED_STEPS + _LOOK_AHEAD_STEPS) * step
    while len(window := queue.peek(span)):
        settled = _SETTLED_STEPS * step if len(window) == span else len(window)
        for order in tracker.orders(_describe(window, step, sample_rate), -(-settled // step)):
            block = queue.take(step)
            ordered = block[:, order]
            if previous is not None and not np.array_equal(order, previous):
                ordered += (1 - fade_in(len(block))) * (block[:, previous] - ordered)
            previous = order
            yield ordered


def _describe(window: np.ndarray, step: int, sample_rate: int) -> Frames:
    """Whole steps of frames. A few seconds at a time, the spectra stay small."""
    parts = (window[start : start + 40 * step] for start in range(0, len(window), 40 * step))
    padded = (np.pad(part, [(0, -len(part) % step), (0, 0), (0, 0)]) for part in parts)
    return Frames(*map(np.concatenate, zip(*(voices.describe(part, sample_rate) for part in padded), strict=True)))


class _Tracker:
    def __init__(self) -> None:
        self._profiles: Profiles | None = None
        self._order: np.ndarray | None = None
        self._level = 0.0

    def orders(self, frames: Frames, steps: int) -> np.ndarray:
        """Settles the first `steps` steps of a window: `(steps, voices)`, the output that holds each voice."""
        self._level = max(_FORGETTING * self._level, float(frames.power.sum(axis=1).mean()))
        search = _Search(frames, voices.presence(frames, self._level), self._order)
        starts = search.seeds() if self._profiles is None else [self._profiles]
        _, orders = max((self._refined(search, start) for start in starts), key=lambda result: result[0])
        orders = orders[:steps]
        if self._order is None:  # of the equally good numberings, the one that agrees most with the model's
            orders = orders[:, matching.best_order(search.weights(orders).sum(axis=0))]
        self._profiles = Profiles.of(frames, search.weights(orders)).plus(self._profiles, _FORGETTING)
        self._order = orders[-1]
        return orders

    def _refined(self, search: "_Search", profiles: Profiles) -> tuple[float, np.ndarray]:
        score, orders = search.best(profiles)
        for _ in range(_ITERATIONS):
            before = orders
            score, orders = search.best(Profiles.of(search.frames, search.weights(orders)).plus(self._profiles))
            if np.array_equal(orders, before):
                break
        return score, orders


class _Search:
    """The search for orders within one window."""

    def __init__(self, frames: Frames, presence: np.ndarray, first_order: np.ndarray | None) -> None:
        self.frames, self._presence, self._first_order = frames, presence, first_order
        self._activity = _by_step(presence) / _STEP_FRAMES  # (steps, outputs)
        self._count = presence.shape[1]
        self._change_costs = _CHANGE_COST + _AUDIBLE_CHANGE_COST * self._activity.max(axis=1)

    def weights(self, orders: np.ndarray, start: int = 0) -> np.ndarray:
        """`(frames, outputs, voices)` for orders that begin at step `start`, and zero elsewhere."""
        chosen = np.zeros((len(self._activity), self._count, self._count), np.float32)
        chosen[start : start + len(orders)] = orders[:, None] == np.arange(self._count)[:, None]
        return np.repeat(chosen, _STEP_FRAMES, axis=0) * self._presence[..., None]

    def seeds(self) -> list[Profiles]:
        """First profiles, each from a few seconds in which all outputs are busy, in the model's own order."""
        starts = np.arange(0, len(self._activity), _SEED_STEPS)
        busiest = starts[np.argsort(-np.add.reduceat(self._activity, starts).min(axis=1))[:_SEEDS]]
        unchanged = np.tile(np.arange(self._count), (len(self._activity), 1))
        spans = [self.weights(unchanged[start : start + _SEED_STEPS], start) for start in busiest]
        return [Profiles.of(self.frames, weights) for weights in (self.weights(unchanged), *spans)]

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

    def _candidates(self, evidence: np.ndarray) -> np.ndarray:
        """All orders, or with too many sources for that, those that are best for some few seconds."""
        if self._count <= matching.MOST_SOURCES_TO_LIST:
            return matching.all_orders(self._count)
        spans = np.add.reduceat(evidence, np.arange(0, len(evidence), _SEED_STEPS // 2))
        present = np.arange(self._count) if self._first_order is None else self._first_order
        return np.unique([present, *(matching.best_order(span.T) for span in spans)], axis=0)


def _by_step(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, _STEP_FRAMES, *values.shape[1:]).sum(axis=1)
