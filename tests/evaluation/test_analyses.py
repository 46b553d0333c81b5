import dataclasses
import json

import museval
import numpy as np
import pytest
import scipy.signal
from scipy.spatial.distance import cdist

from kerasep.errors import SettingError
from kerasep.evaluation.analyses import ANALYSES, burst, counts, embeddings, failures, length, sequences, stability
from kerasep.evaluation.scoring import evaluate
from kerasep.evaluation.statistics import Mean, average
from kerasep.evaluation.systems import Oracle, System
from kerasep.evaluation.task import Task
from tests.evaluation.sets import RATE, Listed, bands, example, task
from tests.runtime.doubles import BandSplitter, ClusteringSplitter
from tests.signals import voice

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Scripted(System):
    """Gives the references with a little leakage, and then whatever fault a test asks for."""

    name, ordered = "scripted", False

    def __init__(self, fault=lambda outputs, example: outputs):
        self.fault, self.settings, self.seen = fault, {}, []

    def separate(self, example):
        self.seen.append(example)
        return self.fault(example.sources + 0.1 * example.sources[::-1], example)


def swapped_after(seconds):
    at = round(seconds * RATE)
    return Scripted(lambda outputs, example: np.hstack([outputs[:, :at], outputs[::-1, at:]]))


def pair_set(count=2):
    """One pair of talkers, who change places from one mixture to the next."""
    steps = [(-1) ** index for index in range(count)]
    return Listed([bands(i)[::step] for i, step in enumerate(steps)], labels=[("lo", "up")[::step] for step in steps])


def run(name, subject, mixtures=None):
    subject = subject if isinstance(subject, Task) else Task(subject, mixtures or pair_set(), "bands")
    analysis = ANALYSES[name](subject)
    for index, mixed in enumerate(subject.mixtures):
        trial = subject.system.trial(mixed)
        analysis.observe(index, trial, average(trial.scores().values()))
    return json.loads(json.dumps(analysis.finish().summary, allow_nan=False))


def test_long_sequences_keep_each_talker_in_place_and_alternate_the_louder():
    system = Scripted()
    found = run("length", system)
    longest = system.seen[-1]
    assert longest.sources.shape == (2, 10 * 4000)
    assert longest.sources.reshape(2, 10, -1).std(axis=2).argmax(axis=0).tolist() == [0, 1] * 5
    np.testing.assert_allclose(longest.mixture, longest.sources.sum(axis=0), atol=1e-6)
    assert found["x10"]["piece_loss"] == pytest.approx(0, abs=1e-6)
    assert run("length", task(pair_set()))["x10"]["si_sdr_i"] > 15


def test_exchanging_levels_keeps_the_noise():
    noisy = dataclasses.replace(example(bands()), mixture=bands().sum(axis=0) + 0.01)
    changed = length.with_loudest(noisy, 1)
    np.testing.assert_allclose(changed.sources.std(axis=1), noisy.sources.std(axis=1)[::-1], rtol=1e-5)
    np.testing.assert_allclose(changed.mixture - changed.sources.sum(axis=0), 0.01, atol=1e-6)


def test_a_late_swap_shows_only_in_the_longest_sequences():
    found = run("length", swapped_after(3.5))
    assert found["x4"]["piece_loss"] == pytest.approx(0, abs=1e-6)
    assert found["x10"]["piece_loss"] == pytest.approx(0.3 * 40, abs=1)


def test_score_against_time_finds_a_swap():
    found = run("time", swapped_after(64))
    assert found["start"] == pytest.approx(20, abs=0.5)
    assert found["end"] < -15
    assert [score > 0 for score in found["si_sdr_i"]] == [True] * 20 + [False] * 5


def test_burst_measures_how_long_a_fault_lasts():
    def deaf_for_a_while(outputs, example):
        noisy = np.flatnonzero(np.abs(example.mixture - example.sources.sum(axis=0)) > 1e-4)
        if len(noisy):
            assert (noisy[-1] - noisy[0]) / RATE == pytest.approx(0.25, abs=0.01)
            outputs[:, noisy[0] : noisy[-1] + RATE] = example.mixture[noisy[0] : noisy[-1] + RATE]
        return outputs

    found = run("burst", Scripted(deaf_for_a_while))
    assert (found["loss_before"], found["recovery_seconds"]) == (0, 1)
    assert found["loss_during"] > 10
    assert burst.recovery_seconds({5.0: Mean(0.0, None), 6.0: Mean(3.0, None)}) is None


def test_windows_of_silence_have_no_score():
    trial = Scripted().trial(example(np.hstack([bands(), 0 * bands()])))
    assert list(sequences.window_scores(trial, [0.0, 0.5], 0.5)) == [0.0]


def test_the_frame_oracle_mends_a_swap():
    found = run("failures", swapped_after(0.256))
    assert (found["under_10_db"]["share"], found["others"]["share"]) == (1, 0)
    assert found["all"]["frame_oracle_si_sdr_i"] == pytest.approx(20, abs=0.5)


@pytest.mark.parametrize(("shared_frames", "expected"), [(10, False), (11, True)])
def test_speakers_are_confusing_above_a_tenth_of_the_frames(shared_frames, expected):
    vectors = np.tile(np.eye(3)[:2], (100, 1, 1))
    vectors[:shared_frames, 1] = [0.9, 0.1, 0]
    assert failures.confusing(vectors, np.eye(3)) == expected


def test_neighbor_statistics_equal_a_direct_count():
    random = np.random.default_rng(0)
    labels = np.array([random.choice(5, 2, replace=False) for _ in range(12)])
    centroids = np.eye(5)[labels] + 0.5 * random.normal(size=(12, 2, 5))
    mixtures = [stability.Voices(list(map(str, labels[i])), centroids[i], centroids[i][None, ::-1]) for i in range(12)]
    found, best, frames = stability.neighbor_statistics(mixtures, 40)

    distances = cdist(centroids.reshape(24, 5), centroids.reshape(24, 5)) + 1e9 * np.kron(np.eye(12), np.ones((2, 2)))
    named = labels.ravel()[distances.argsort(axis=1)]
    assert len(found) == 22
    for count in (1, 10):
        assert found[count - 1] == pytest.approx(np.mean(named[:, :count] == labels.reshape(24, 1)))
    assert frames == np.mean(
        [set(pair) == set(true) for pair, true in zip(named[:, 0].reshape(12, 2), labels, strict=True)]
    )
    assert found[-1] == pytest.approx(best[-1])


def test_stability_follows_speakers_whatever_the_order_of_the_centroids():
    backend = ClusteringSplitter()
    backend.order = lambda: [1, 0] if len(backend.inputs) % 7 < 3 else [0, 1]
    found = run("stability", task(pair_set(6), backend))
    assert (found["same_speaker"]["1"], found["frame_accuracy"]) == (1, 1)
    assert found["same_speaker"]["10"] == found["best_possible"]["10"] == 0.5


@pytest.mark.parametrize("name", ["stability", "embeddings"])
def test_a_model_without_embeddings_is_refused_before_any_work(name, tmp_path):
    backend = BandSplitter()
    with pytest.raises(SettingError, match=f"--analyses={name} needs"):
        evaluate([task(pair_set(), backend)], [name], tmp_path / "out")
    assert not backend.inputs


def test_clusters_take_the_oracles_names_and_components_equal_the_svds():
    oracle = np.array([[0, 1, 2, 2]])
    np.testing.assert_array_equal(embeddings.relabel((oracle + 1) % 3, oracle, oracle >= 0), oracle)
    points = np.random.default_rng(0).normal(size=(200, 4)) * [1, 5, 2, 0.1]
    expected = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][:2]
    np.testing.assert_allclose(np.abs(expected @ embeddings.principal_directions(points)), np.eye(2), atol=1e-8)


def test_pairs_are_split_by_pitch():
    hiss = np.float32(np.random.default_rng(0).normal(size=4000))
    pairs = [
        (voice(110, RATE), voice(120, RATE)),
        (voice(110, RATE), voice(210, RATE)),
        (voice(230, RATE), voice(100, RATE)),
        (voice(110, RATE), hiss),
    ]
    found = run("pitch", Scripted(), Listed([np.stack(pair) for pair in pairs]))
    assert (found["similar"]["count"], found["different"]["count"], found["unpitched"]) == (1, 2, 1)


def test_alone_measures_the_leak():
    found = run("alone", Scripted())
    assert found["others_quieter_db"] == pytest.approx(20)
    assert (found["si_sdr"], found["share_15_db_quieter"]) == (100, 1)


def test_conditions_change_the_input_as_they_say():
    system = Scripted()
    found = run("conditions", system, Listed([bands()]))
    plain, telephone, codec, sparse = system.seen
    hertz, (before, after) = scipy.signal.welch(np.stack([plain.mixture, telephone.mixture]), RATE)
    assert (after / before)[hertz == 125] < 0.01
    np.testing.assert_array_equal(codec.sources, plain.sources)
    assert 0.01 < np.std(codec.mixture - plain.mixture) / np.std(plain.mixture) < 1
    assert np.mean(sparse.sources == 0, axis=1) == pytest.approx([0.4, 0.4], abs=0.01)
    np.testing.assert_allclose(sparse.mixture, sparse.sources.sum(axis=0), atol=1e-6)
    assert found["unchanged"] == pytest.approx(20, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seconds"), [("museval", 1), ("museval_4s", 4)])
def test_museval_scores_equal_calling_it_and_stay_in_the_folder(name, seconds, tmp_path):
    rate = 1000
    songs = np.float32(np.random.default_rng(0).normal(size=(2, 2, 16 * rate, 2))) * np.float32([[[1]], [[2]]])
    songs[0, 0, : 4 * rate] = 0
    mixtures = Listed(songs, ["../../escape", "song"], rate, source_names=("vocals", "accompaniment"))
    oracle = Oracle("oracle-irm")
    summary = evaluate([Task(oracle, mixtures, "songs")], [name], tmp_path / "a" / "out").summary

    def direct(estimate):
        options = {"win": seconds * rate, "hop": seconds * rate}
        return np.array([museval.evaluate(np.float64(m.sources), np.float64(estimate(m)), **options) for m in mixtures])

    frames, before = direct(oracle.separate), direct(lambda mixed: [mixed.mixture] * 2)
    found = summary["analyses"][name]["sources"]["vocals"]
    assert np.isnan(frames[0, 0, 0, 0])
    expected = np.median(np.nanmedian(frames[:, :, 0], axis=-1), axis=0)
    assert [found[key] for key in ("sdr", "isr", "sir", "sar")] == pytest.approx(expected)
    assert found["input_sdr"] == pytest.approx(np.median(np.nanmedian(before[:, 0, 0], axis=-1)))
    assert {path.parent for path in tmp_path.rglob("*.json")} == {tmp_path / "a/out", tmp_path / "a/out/museval"}
    store = museval.EvalStore()
    store.add_track(museval.json2df(json.loads((tmp_path / "a/out/museval/song.json").read_text()), "song"))
    assert store.agg_frames_tracks_scores()["vocals", "SDR"] == pytest.approx(np.median(frames[1, 0, 0]), abs=1e-4)


@pytest.mark.slow
def test_museval_counts_a_song_on_which_an_output_is_silent(tmp_path):
    class HalfSilent(Oracle):
        def separate(self, example):
            return super().separate(example) * np.float32([[0], [1]])

    song = np.float32(np.random.default_rng(0).normal(size=(1, 2, 3000)))
    task = Task(HalfSilent("oracle-irm"), Listed(song, ["song"], 1000, source_names=("vocals", "rest")), "songs")
    found = evaluate([task], ["museval"], tmp_path).summary["analyses"]["museval"]
    assert (found["unscored"], found["sources"]["vocals"]["sdr"]) == ([], pytest.approx(0, abs=1e-3))
    with pytest.raises(SettingError, match="not both"):
        evaluate([task], ["museval", "museval_4s"], tmp_path)


def test_counts_tell_a_missed_source_from_a_split_one():
    first, second, third = references = np.linalg.qr(np.random.default_rng(0).normal(size=(9000, 3)))[0].T
    missed = counts.scores_of(references, np.stack([first + 0.1 * second, second + third, 0.01 * (first + third)]))
    # Each is 3 dB under the other two in the mixture.
    assert (missed["all"], missed["found"]) == pytest.approx((3.01 + 20 / 3, 3.01 + 20 / 2), abs=0.1)
    assert (missed["too_few"], missed["right"]) == (1, 0)
    early = first * (np.arange(9000) < 4500)
    split = counts.scores_of(references[:1], np.stack([early, first - early]))
    assert (split["all"], split["remixed"], split["too_many"]) == pytest.approx((0, 100, 1), abs=0.3)


def test_counts_mix_each_number_of_sources():
    found = run("counts", Scripted())
    assert list(found) == ["1", "2", "2 or more"]
    assert (found["1"]["all"], found["2"]["all"]) == pytest.approx((100, 20), abs=0.5)
