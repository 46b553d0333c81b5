import numpy as np
import pytest

from kerasep.runtime import Separator
from tests.runtime.doubles import RATE, BandSplitter, snr, talker


class Scripted(BandSplitter):
    """Gives the outputs that it was handed."""

    def __init__(self, outputs, **settings):
        super().__init__(**settings)
        self.outputs = outputs

    def run(self, signature, mixture):
        return {"sources": self.outputs[None]}


def separate(outputs, **model):
    return Separator(Scripted(outputs, **model)).separate(outputs.sum(axis=0), RATE)


def turns(seconds, voices=("ljspeech", "john")):
    """Turns of 4 s, each of which starts with a short pause."""
    time = np.arange(seconds * RATE) / RATE
    return np.stack([talker(name, seconds) * (time // 4 % 2 == n) * (time % 4 > 0.3) for n, name in enumerate(voices)])


def exchanged(sources, *turn_numbers):
    return np.where(np.isin(np.arange(sources.shape[1]) // (4 * RATE), turn_numbers), sources[::-1], sources)


@pytest.mark.parametrize(("seconds", "wrong"), [(24, [1, 3, 5]), (24, [2, 3]), (16, [3]), (12, [1])])
def test_a_short_conversation_gets_each_talker_on_one_output(seconds, wrong):
    sources = turns(seconds)
    before = exchanged(sources, *wrong)
    scores = [max(snr(sources, outputs), snr(sources[::-1], outputs)) for outputs in (before, separate(before))]
    assert scores[0] < 5 < 10 < scores[1]


@pytest.mark.parametrize(
    "outputs",
    [
        turns(24),
        turns(24, ("ljspeech", "cori")),
        np.stack([talker("cori", 20), np.zeros(20 * RATE, np.float32)]),
        np.stack([talker("cori", 12), talker("john", 12)]),
    ],
    ids=["turns", "two women", "alone", "overlapped"],
)
def test_a_model_that_holds_its_talkers_is_left_alone(outputs):
    leaky = outputs + np.float32(0.03) * outputs[::-1]
    np.testing.assert_array_equal(separate(leaky), leaky)


def test_named_sources_are_never_reordered():
    outputs = exchanged(turns(16), 2, 3)
    np.testing.assert_array_equal(separate(outputs, names=("speech", "noise")), outputs)
