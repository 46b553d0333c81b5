import itertools

import keras
import numpy as np
import pytest
import scipy.signal
import tensorflow as tf

import kerasep
from kerasep import layers, models
from kerasep.models import centroid_regularisers as regularisers
from kerasep.models.weights import copy_weights, rebuilt
from tests.signals import agreement_db, noise, tones
from tests.tiny import tiny_model

NARROW = ["SpeakerStack.width = 16", "SpeakerStack.num_blocks = 2", "Wavesplit.embedding_size = 8"]
NARROW += ["SeparationStack.width = 16", "SeparationStack.num_blocks = 3", "Wavesplit.num_speakers = 4"]
STILL = [f"Wavesplit.{name} = 0" for name in ("centroid_noise", "speaker_dropout", "speaker_mixup")]
SEEDS = keras.random.SeedGenerator(0)


@pytest.fixture(scope="module")
def wavesplit():
    keras.utils.set_random_seed(0)
    model = models.from_gin("papers/wavesplit.gin", NARROW + STILL)
    model.compile(keras.optimizers.Adam(3e-3))
    return model


def test_wavesplits_loss_is_the_papers_sum(wavesplit):
    inputs, sources = tones(1, 30)
    loss, _ = wavesplit.training_pass(tf.constant(inputs["mixture"]), tf.constant(sources), inputs["speakers"])

    mixture, scale = wavesplit.normalized(inputs["mixture"])
    embedded = wavesplit.embed(mixture, False)
    costs = wavesplit.speaker_classifier(embedded.embeddings, inputs["speakers"])[0].numpy()
    orders = list(itertools.permutations(range(2)))
    best = [list(min(orders, key=lambda order: frame[order, (0, 1)].sum())) for frame in costs]
    speaker_loss = np.mean([frame[order, (0, 1)] for frame, order in zip(costs, best, strict=True)])
    centroids = np.mean([frame[order] for frame, order in zip(embedded.embeddings[0].numpy(), best, strict=True)], 0)
    ratios = []
    for order in map(list, orders):
        for layer in wavesplit.separation_stack(embedded.features, centroids[order].reshape(1, -1)):
            errors = (wavesplit.head(layer) * scale)[0].numpy().T - sources[0, order]
            ratios += list(10 * np.log10(np.sum(sources[0, order] ** 2, -1) / np.sum(errors**2, -1)))
    expected = 2 * speaker_loss + 0.3 * float(wavesplit.speaker_classifier.crowding()) - np.mean(np.minimum(ratios, 30))
    assert float(loss[0]) == pytest.approx(expected, abs=1e-3)


def test_the_warm_up_steers_by_each_talker_alone_and_leaves_inference_as_it_is(wavesplit):
    warming = rebuilt(wavesplit, clean_centroids=True, all_orders=False)
    copy_weights(wavesplit, warming)
    warming.compile("adam")
    inputs, sources = tones(1, 30)
    _, estimates = warming.training_pass(tf.constant(inputs["mixture"]), tf.constant(sources), inputs["speakers"])

    signatures = wavesplit.signatures()
    means = np.mean(signatures["embed"].function(sources[0])["embeddings"], (1, 2))
    centroids = means / np.linalg.norm(means, axis=-1, keepdims=True)
    mixture, scale = wavesplit.normalized(inputs["mixture"])
    steered = wavesplit.separate_with(wavesplit.embed(mixture, False), tf.constant(centroids[None]), False)
    assert agreement_db((steered * scale)[..., 0], estimates) > 80
    np.testing.assert_array_equal(warming(inputs), wavesplit(inputs))


def test_a_warm_up_of_two_steps_ends_after_them(wavesplit):
    inputs, sources = tones(1, 30)
    losses = {}
    for setting in (True, 2, False):
        model = rebuilt(wavesplit, clean_centroids=setting, all_orders=False)
        copy_weights(wavesplit, model)
        model.compile(keras.optimizers.SGD(0.0), run_eagerly=True)
        losses[setting] = [float(model.train_on_batch(inputs, sources)) for _ in range(3)]
    assert losses[2] == pytest.approx([*losses[True][:2], losses[False][2]])
    assert losses[True][0] != pytest.approx(losses[False][0], abs=0.1)


def test_on_masks_a_deep_stack_starts_unsaturated():
    stacks = layers.SpeakerStack(1, 8), layers.SeparationStack(20, 8)
    model, mixture = models.Wavesplit(layers.STFTBasis(64), *stacks, embedding_size=4), noise(1, 500)
    np.testing.assert_allclose(model(mixture, training=True)[0], [mixture[0] / 2] * 2, atol=1e-5)


@pytest.mark.parametrize(("cycle", "reach"), [(None, 16), (2, 7)])
def test_a_speaker_stack_reaches_as_far_as_it_says(cycle, reach):
    stack, x = layers.SpeakerStack(4, 8, cycle=cycle), tf.constant(noise(1, 60, 3))
    with tf.GradientTape() as tape:
        tape.watch(x)
        middle = stack(x, with_head=False)[:, 30, 0]
    assert np.flatnonzero(np.any(tape.gradient(middle, x), (0, 2)))[[0, -1]].tolist() == [30 - reach, 30 + reach]
    assert stack.context() == (reach, reach)


def test_wavesplit_without_labels_says_so(wavesplit):
    inputs, sources = tones(3, 30)
    with pytest.raises(kerasep.Error, match="speakers=True"):
        wavesplit.update_weights((inputs["mixture"], sources))


@pytest.mark.slow
def test_the_papers_wavesplit_learns_to_separate_with_kmeans_and_follows_its_centroids():
    keras.utils.set_random_seed(0)
    model = models.from_gin("papers/wavesplit.gin", NARROW)
    model.compile(keras.optimizers.Adam(5e-3))
    inputs, sources = tones(2, 400)
    model.fit(tf.data.Dataset.from_tensors((inputs, sources)).repeat(500), verbose=0, shuffle=False)
    assert -float(kerasep.losses.PIT("si_sdr")(sources, model(inputs))) > 10
    signatures = model.signatures()
    centroids = signatures["embed"].function(inputs["mixture"])["centroids"]
    swapped = signatures["separate_with"].function(inputs["mixture"], centroids[:, ::-1])["sources"]
    assert agreement_db(model(inputs), swapped[:, ::-1]) > 10


def test_dropout_takes_one_centroid_at_most_and_mixup_stays_nearer_its_own():
    keras.utils.set_random_seed(0)
    dropped = np.sum(regularisers.with_dropout(tf.ones((2000, 3, 2)), 0.4, SEEDS)[..., 0] == 0, 1)
    assert dropped.max() == 1
    assert dropped.mean() == pytest.approx(0.4, abs=0.04)
    mixed = regularisers.with_mixup(tf.tile(tf.eye(2)[:, None], (1, 1000, 1)), 0.5, SEEDS)[0].numpy()
    np.testing.assert_allclose(mixed.sum(-1), 1, atol=1e-6)
    assert mixed[:, 0].min() >= 0.5
    assert np.mean(mixed[:, 1] > 0) == pytest.approx(0.5, abs=0.05)
    assert np.std(regularisers.with_noise(tf.zeros((100, 2, 50)), 0.2, SEEDS)) == pytest.approx(0.2, abs=0.01)


def test_stand_ins_are_absent_speakers_at_the_centroids_length():
    centroids, speakers = 0.25 * tf.ones((50, 2, 4)), np.tile([3, 1], (50, 1))
    stand_ins = regularisers.of_absent_speakers(centroids, speakers, 3 * tf.eye(4), SEEDS).numpy()
    assert {tuple(row) for row in stand_ins.reshape(-1, 4).round(4)} == {(0.5, 0, 0, 0), (0, 0, 0.5, 0)}
    np.testing.assert_array_equal(
        regularisers.of_absent_speakers(centroids, speakers // 2, tf.eye(2, 4), SEEDS), centroids
    )


def test_mixup_acts_on_an_example_that_is_alone():
    model = models.from_gin("papers/wavesplit.gin", NARROW + STILL)
    model.compile("adam")
    inputs, sources = tones(1, 30)
    estimates = []
    for rate in (0.0, 0.0, 1.0):
        model.speaker_mixup = rate
        estimates.append(model.training_pass(tf.constant(inputs["mixture"]), sources, inputs["speakers"])[1])
    assert agreement_db(estimates[0], estimates[2]) < 60 < agreement_db(estimates[0], estimates[1])


def test_the_attractor_loss_is_the_papers():
    bindings = ["BLSTM.num_layers = 1", "BLSTM.units = 3", "STFTBasis.hop_length = 128"]
    model = models.from_gin("papers/attractor_blstm.gin", bindings)
    model.compile("adam")
    sources = noise(1, 2, 1280)
    loss, _ = model.training_pass(tf.constant(sources.sum(1)), tf.constant(sources), None)

    mixture, *targets = (np.abs(scipy.signal.stft(signal)[2]).T for signal in (sources[0].sum(0), *sources[0]))
    embeddings = model.signatures()["embed"].function(sources.sum(1))["embeddings"][0].numpy()
    np.testing.assert_allclose(np.linalg.norm(embeddings, axis=-1), 1, atol=1e-5)
    levels = np.log(mixture + 1e-6)
    loud = levels > levels.min() + 0.6 * np.ptp(levels)
    attractors = np.stack([embeddings[loud & (np.argmax(targets, 0) == source)].mean(0) for source in range(2)])
    masks = scipy.special.softmax(embeddings @ attractors.T, -1)
    assert float(loss[0]) == pytest.approx(np.sum((masks * mixture[..., None] - np.stack(targets, -1)) ** 2), rel=1e-3)


def test_an_attractor_network_takes_another_number_of_talkers_and_others_do_not():
    mixture = noise(1, 500)
    sources = tiny_model("attractor_blstm", bindings=["AttractorNetwork.inference_masks = 'hard'"]).with_num_sources(3)(
        mixture
    )
    assert sources.shape == (1, 3, 500)
    assert agreement_db(mixture, np.sum(sources, 1)) > 80
    with pytest.raises(kerasep.Error, match="attractor"):
        tiny_model("tdcn").with_num_sources(3)


def test_inference_sharpness_leaves_training_alone():
    sharp, blunt = (
        tiny_model("attractor_cnn", bindings=[f"AttractorNetwork.inference_sharpness = {value}"]) for value in (5, 1e-6)
    )
    mixture = noise(1, 800)
    np.testing.assert_allclose(blunt(mixture)[0], [mixture[0] / 2] * 2, atol=1e-4)
    assert not np.allclose(sharp(mixture), blunt(mixture), atol=1e-2)
    np.testing.assert_allclose(sharp(mixture, training=True), blunt(mixture, training=True), atol=1e-5)


def test_a_clustering_model_is_evaluated_on_a_keras_loss_in_either_order():
    model, (inputs, _) = tiny_model("attractor_cnn"), tones(1, 200)
    model.compile("sgd", "mse", run_eagerly=True)
    estimates = model(inputs).numpy()
    for references in (estimates, estimates[:, ::-1]):
        assert model.test_on_batch(inputs, 1.5 * references) == pytest.approx(np.mean(estimates**2) / 4, rel=1e-4)
