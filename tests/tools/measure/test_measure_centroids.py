import numpy as np
import pytest

import kerasep
from tests.runtime.doubles import ClusteringSplitter, band
from tools.measure import measure_centroids

SPEAKERS = [[band(100, 800, seed=seed) for seed in range(2)], [band(1200, 3000, seconds=4)]]


class LouderFirst(ClusteringSplitter):
    """Separates as well, but ignores its centroids."""

    def run(self, signature, mixture, centroids=None):
        if signature == "embed":
            return super().run(signature, mixture)
        return {"sources": np.stack(sorted(self.split(mixture), key=np.std, reverse=True))[None]}


@pytest.mark.parametrize(("backend", "kept"), [(ClusteringSplitter(fickle=True), True), (LouderFirst(), False)])
def test_only_a_model_that_follows_its_centroids_keeps_the_order(backend, kept):
    trials = list(measure_centroids.trials(kerasep.Separator(backend), SPEAKERS, seconds=1.5, count=6))
    assert [trial.kept for trial in trials] == [kept] * 6
    assert min(min(trial.carried_db, trial.own_db) for trial in trials) > 25


@pytest.mark.parametrize("recordings", [[np.arange(100)], [np.arange(70), np.arange(70, 100)]])
def test_a_speakers_two_clips_share_no_samples(recordings):
    for seed in range(10):
        first, second = measure_centroids.two_clips(recordings, 40, np.random.default_rng(seed))
        assert 30 <= min(len(first), len(second)) <= max(len(first), len(second)) == 40
        assert not set(first) & set(second)


def test_the_first_source_is_louder_by_the_difference():
    first, second = measure_centroids.mixed([band(100, 800), 7 * band(1200, 3000, seconds=1)], 4.0)
    assert 20 * np.log10(first.std() / second.std()) == pytest.approx(4.0, abs=1e-3)
