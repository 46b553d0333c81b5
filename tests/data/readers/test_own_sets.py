import numpy as np
import pytest

from kerasep import data
from kerasep.errors import DataError
from tests.signals import agreement_db


def tones(rate, start, stop):
    return np.sin(2 * np.pi * np.outer([200, 500], np.arange(start, stop) / rate))


class Tones(data.MixtureSet):
    """It keeps its own rate in `sample_rate`, as a user well may."""

    def __init__(self, names=("a", "b", "c")):
        super().__init__(names, num_sources=2, sample_rate=8000, source_names=("low", "high"))

    def extent(self, index):
        return 4000, self.sample_rate

    def read(self, index, start, stop):
        sources = tones(self.sample_rate, start, stop)
        return sources.sum(0), sources


def test_it_is_served_at_the_rate_and_in_the_order_asked_for_and_is_left_as_it_was():
    own = Tones()
    before = dict(vars(own))
    examples = data.examples(own, sample_rate=16000, num_sources=2, channels=2, source_names=("high", "low"), count=2)
    assert (len(examples), examples[0].sources.shape, vars(own)) == (2, (2, 8000, 2), before)
    assert agreement_db(tones(16000, 500, 7500)[::-1], examples[0].sources[:, 500:7500, 0]) > 60


@pytest.mark.parametrize("make", [data.fixed_mixtures, data.dynamic_mixtures])
def test_it_makes_a_data_set_for_fit(make):
    mixtures, sources = next(iter(make(Tones(), 4000, seconds=0.25, batch_size=2)))
    assert agreement_db(mixtures, np.sum(sources, 1)) > 80
    assert (4 * np.abs(np.fft.rfft(sources)).argmax(-1)).tolist() == [[200, 500]] * 2


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda sources: (sources.sum(0), sources.T), r"Faulty\.read\(0, 0, 4000\) gave shapes"),
        (lambda sources: (sources.sum(0)[1:], sources[:, 1:]), "gave shapes"),
        (lambda sources: (np.nan * sources[0], sources), "NaN or infinity, for 'a'"),
    ],
)
def test_a_wrong_read_is_named(read, message):
    class Faulty(Tones):
        def read(self, index, start, stop):
            return read(tones(8000, start, stop))

    with pytest.raises(DataError, match=message):
        data.open_data(Faulty())[0]


def test_a_set_that_does_not_fit_is_refused():
    for mixtures, options, message in [
        (Tones(), {"num_sources": 3}, "Tones: has 2 sources"),
        (Tones(), {"source_names": ["speech", "noise"]}, "has the sources low, high"),
        (Tones(()), {}, "holds no mixtures"),
    ]:
        with pytest.raises(DataError, match=message):
            data.open_data(mixtures, **options)
