"""Keeps each talker on one output of a model that has no notion of who is who.

A model trained with PIT may exchange its outputs after any pause, and at times in mid-sentence, so matching pieces on
their overlap is not enough. Here each voice gets a profile, and a Viterbi search finds the order of the outputs at
every moment that fits the profiles best, with few changes, and those where they are least audible. Only the changes
that `confirming` finds clear are made.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from kerasep.runtime.stages.blocks import Queue, fade_in
from kerasep.runtime.talkers import confirming, matching, voices
from kerasep.runtime.talkers.searching import STEP_FRAMES, Search
from kerasep.runtime.talkers.voices import Frames, Profiles

_SETTLED_STEPS, _LOOK_AHEAD_STEPS = 480, 240
_SHORT_SEEDS, _LONG_SEEDS = (24, 6), (48, 4)  # their steps, and how many
_ITERATIONS = 3
_FORGETTING = 0.9  # for each minute or so
_MOST_OVERLAP = 0.12  # with more, the model has had both voices to compare, and knows better than the profiles


def keep_order(blocks: Iterable[np.ndarray], sample_rate: int, one_pass: bool = False) -> Iterator[np.ndarray]:
    """Reorders the sources of `(samples, sources, channels)` blocks, holding about 90 s of them.

    With `one_pass`, the model heard them all at once, and its own order stands unless a change is clear.
    """
    hop = voices.hop_length(sample_rate)
    queue, tracker, previous = Queue(blocks), _Tracker(one_pass), None
    step = STEP_FRAMES * hop
    span = (_SETTLED_STEPS + _LOOK_AHEAD_STEPS) * step
    while len(window := queue.peek(span)):
        settled = _SETTLED_STEPS * step if len(window) == span else len(window)
        orders = tracker.orders(_describe(window, step, sample_rate), -(-settled // step))
        # A frame is centred on the start of its hop, so the fade to its order takes the hop before.
        starts = confirming.starts_of_runs(orders)
        for order, hops in zip(orders[starts], np.diff([0, *(starts[1:] - 1), len(orders)]), strict=True):
            block = queue.take(hops * hop)
            ordered = block[:, order]
            if previous is not None and not np.array_equal(order, previous):
                ordered[:hop] += (1 - fade_in(len(block[:hop]))) * (block[:hop, previous] - ordered[:hop])
            previous = order
            yield ordered


def _describe(window: np.ndarray, step: int, sample_rate: int) -> Frames:
    """Whole steps of frames. A few seconds at a time, the spectra stay small."""
    parts = (window[start : start + 40 * step] for start in range(0, len(window), 40 * step))
    padded = (np.pad(part, [(0, -len(part) % step), (0, 0), (0, 0)]) for part in parts)
    return Frames(*map(np.concatenate, zip(*(voices.describe(part, sample_rate) for part in padded), strict=True)))


class _Tracker:
    def __init__(self, one_pass: bool) -> None:
        self._one_pass = one_pass
        self._profiles: Profiles | None = None
        self._order: np.ndarray | None = None
        self._level = 0.0

    def orders(self, frames: Frames, steps: int) -> np.ndarray:
        """Settles the first `steps` steps of a window: `(frames, voices)`, the output that holds each voice."""
        self._level = max(_FORGETTING * self._level, float(frames.power.sum(axis=1).mean()))
        search = Search(frames, voices.presence(frames, self._level), self._order)
        if self._one_pass and search.overlap() > _MOST_OVERLAP:
            return np.tile(np.arange(frames.power.shape[1]), (steps * STEP_FRAMES, 1))
        orders = self._confirmed(search, self._proposed(search))[:steps]
        if self._order is None:  # of the equally good numberings, the one that agrees most with the model's
            orders = orders[:, np.argsort(orders[0])]  # and in a tie, the one that starts as the model does
            orders = orders[:, matching.best_order(search.weights(orders).sum(axis=0))]
        self._profiles = Profiles.of(frames, search.weights(orders)).plus(self._profiles, _FORGETTING)
        self._order = orders[-1]
        return search.to_the_frame(orders, self._profiles)

    def _proposed(self, search: Search) -> np.ndarray:
        if self._one_pass:  # with little speech, the search's own score favours whatever it has fitted
            return max((self._refined(search, seed)[1] for seed in search.seeds(*_SHORT_SEEDS)), key=search.net_fit)
        starts = search.seeds(*_LONG_SEEDS) if self._profiles is None else [self._profiles]
        return max((self._refined(search, start) for start in starts), key=lambda result: result[0])[1]

    def _confirmed(self, search: Search, orders: np.ndarray) -> np.ndarray:
        if self._order is not None:
            orders = np.concatenate([self._order[None], orders[1:]])
        starts = confirming.starts_of_runs(orders)
        bounds = [*starts, len(orders)]
        runs = confirming.Runs([search.outputs(*span) for span in itertools.pairwise(bounds)], self._profiles)
        thresholds = confirming.FOR_ONE_PASS if self._one_pass else confirming.FOR_PIECES
        return np.repeat(runs.confirmed(orders[starts], thresholds), np.diff(bounds), axis=0)

    def _refined(self, search: Search, profiles: Profiles) -> tuple[float, np.ndarray]:
        score, orders = search.best(profiles)
        for _ in range(_ITERATIONS):
            before = orders
            score, orders = search.best(Profiles.of(search.frames, search.weights(orders)).plus(self._profiles))
            if np.array_equal(orders, before):
                break
        return score, orders
