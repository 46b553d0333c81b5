import numpy as np
import pytest

from tests.signals import noise
from tools.measure import measure_tracking

RATE = 1000


@pytest.fixture
def turns():
    utterances = np.split(noise(60 * RATE), 2)
    return measure_tracking.strict_turns([[utterance] for utterance in utterances], 20 * RATE, RATE, seed=1)


def test_turns_last_two_to_three_seconds_and_never_overlap(turns):
    assert ((turns != 0).sum(axis=0) == 1).all()
    lengths = np.diff(np.flatnonzero(np.diff(turns[0] != 0)), prepend=0) / RATE
    assert len(lengths) >= 6
    assert (np.abs(lengths - 2.5) <= 0.501).all()


def test_lone_speech_is_in_place_in_either_order_until_the_outputs_change_over(turns):
    assert measure_tracking.lone_speech_in_place(turns, turns[::-1], 100) == 1
    changed = np.concatenate([turns[:, : 15 * RATE], turns[::-1, 15 * RATE :]], axis=1)
    assert measure_tracking.lone_speech_in_place(turns, changed, 100) == pytest.approx(0.75, abs=0.02)
