import itertools

import numpy as np
import pytest
import scipy.cluster.vq
import scipy.signal
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from kerasep import layers
from kerasep.layers import streaming
from kerasep.layers.blocks.activations import PReLU
from kerasep.layers.blocks.convolutions import DepthwiseConv
from kerasep.layers.maskers.recurrent import BiLSTM
from kerasep.layers.signals import level
from tests.signals import agreement_db, noise

X = noise(2, 20, 6) + 0.3


def standardised(x, axes):
    return (x - x.mean(axes, keepdims=True)) / x.std(axes, keepdims=True)


@pytest.mark.parametrize(
    ("norm", "axes"), [(layers.GlobalNorm, (1, 2)), (layers.ChannelNorm, 1), (layers.FrameNorm, 2)]
)
def test_norms(norm, axes):
    np.testing.assert_allclose(norm()(X), standardised(X, axes), atol=1e-4)


def test_the_cumulative_norm_uses_the_frames_so_far():
    expected = np.stack([standardised(X[:, : frame + 1], (1, 2))[:, -1] for frame in range(20)], 1)
    np.testing.assert_allclose(layers.CumulativeNorm()(X), expected, atol=1e-3)


@given(st.integers(1, 4), st.integers(1, 9), st.integers(1, 20), st.booleans())
def test_the_depthwise_convolution(kernel_size, dilation, frames, causal):
    conv = DepthwiseConv(kernel_size=kernel_size, dilation=dilation, future=0 if causal else None)
    output = conv(X[:, :frames])
    taps = np.zeros(((kernel_size - 1) * dilation + 1, 6))
    taps[::dilation] = conv.kernel.numpy()[:, 0]
    full = scipy.signal.fftconvolve(X[:, :frames], taps[None, ::-1], axes=1)
    np.testing.assert_allclose(output, full[:, conv.future : conv.future + frames], atol=1e-5)


def test_prelus_own_gradient_is_the_automatic_one():
    layer, x = PReLU(), tf.Variable(noise(2, 5, 3))
    gradients = []
    for training in (False, True):
        with tf.GradientTape() as tape:
            total = tf.reduce_sum(layer(tf.convert_to_tensor(x), training=training) * X[:, :5, :3])
        gradients.append(tape.gradient(total, [x, layer.slope.value]))
    for automatic, own in zip(*gradients, strict=True):
        np.testing.assert_allclose(own, automatic, atol=1e-6)


@given(st.integers(1, 5), st.booleans(), st.sampled_from([0.0, 1e-6, 1.0]))
def test_consistent_sources_sum_to_the_mixture(count, weighted, scale):
    mixture = noise(2, 30, 2, seed=1)
    sources = layers.MixtureConsistency(weighted)(scale * noise(2, count, 30, 2), mixture)
    assert agreement_db(mixture, np.sum(sources, 1)) > 100


def test_weighted_consistency_shares_the_residual_by_power():
    sources = np.array([[[1.0, -1.0], [3.0, 3.0]]], "float32")
    projected = layers.MixtureConsistency(weighted=True)(sources, sources.sum(1) + 10)
    np.testing.assert_allclose(projected - sources, [[[1, 1], [9, 9]]], rtol=1e-5)


def test_levels_are_restored_but_a_leak_is_not_blown_up():
    sources = noise(1, 3, 4000, 1)
    scrambled = sources * np.array([7.0, -4.0, 3.0], "float32")[:, None, None]
    assert agreement_db(sources, level.restore_levels(scrambled, sources.sum(1))) > 35
    one_talker = np.stack([sources[:, 0] + 0.3 * sources[:, 1], 0.01 * sources[:, 0]], 1)
    talker, leak = level.restore_levels(one_talker, sources[:, 0])[0].numpy()
    assert leak.std() < 0.03 * talker.std()


@pytest.mark.parametrize("additive", [False, True])
def test_film(additive):
    film, condition = layers.FiLM(additive), noise(2, 3)
    output = film(X, condition)
    scale = 1 if additive else 1 + (condition @ film.scale.kernel.numpy())[:, None]
    np.testing.assert_allclose(output, scale * X + (condition @ film.shift.kernel.numpy())[:, None], atol=1e-6)


def test_the_residual_block_and_its_recomputed_gradient():
    condition = tf.constant(noise(2, 3))
    block, recomputing = layers.ResidualBlock(2), layers.ResidualBlock(2, recompute=True)
    output = block(X, condition)
    padded = np.pad(X, ((0, 0), (2, 2), (0, 0)))
    convolved = np.concatenate([padded[:, tap : tap + 20] for tap in (0, 2, 4)], -1) @ block.conv.get_weights()[0]
    hidden = block.film(convolved, condition).numpy()
    np.testing.assert_allclose(output, X + standardised(np.where(hidden > 0, hidden, hidden / 4), 2), atol=1e-2)

    recomputing(X, condition)
    recomputing.set_weights(block.get_weights())

    def gradients(layer):
        with tf.GradientTape() as tape:
            tape.watch(condition)
            total = tf.reduce_sum(layer(tf.constant(X), condition, training=True) ** 3)
        return tape.gradient(total, [condition, *layer.trainable_weights])

    for plain, again in zip(gradients(block), tf.function(gradients)(recomputing), strict=True):
        np.testing.assert_allclose(again, plain, rtol=1e-3, atol=1e-3)


@given(st.integers(2, 4), st.integers(0, 100))
def test_kmeans_finds_scipys_centroids_and_ignores_weightless_points(clusters, seed):
    centres = 3 * np.eye(4, dtype="float32")[:clusters]
    points = np.repeat(centres, 15, 0) + noise(15 * clusters, 4, seed=seed)
    expected, _ = scipy.cluster.vq.kmeans2(points, centres, minit="matrix")
    with_outlier = np.concatenate([points, np.full((1, 4), 50, "float32")])
    found = layers.KMeans(clusters)(with_outlier[None], np.r_[np.ones(len(points)), 0][None])[0].numpy()
    assert min(np.abs(found[list(order)] - expected).max() for order in itertools.permutations(range(clusters))) < 1e-4


def test_running_kmeans_gives_means_that_forget():
    kmeans, state = layers.KMeans(2, memory_frames=10), None
    for block in ([0.0, 1.0, 10.0], [2.0, 12.0, 13.0]):
        stream = streaming.Stream(state, len(block))
        with stream.running():
            found = kmeans(np.float32(block)[None, :, None])
        state = stream.next_state()
    kept = np.exp(-3 / 10)
    expected = np.average([0, 1, 2], weights=[kept, kept, 1]), np.average([10, 12, 13], weights=[kept, 1, 1])
    np.testing.assert_allclose(np.sort(np.ravel(found)), expected, rtol=1e-4)


def test_exclusive_kmeans_splits_each_frame_where_plain_kmeans_splits_the_frames():
    drift = np.repeat([[0.0, 0.0], [0.0, 5.0]], 10, 0)[:, None]
    points = (drift + np.array([[1.0, 0.0], [-1.0, 0.0]]))[None].astype("float32")
    points[:, ::3] = points[:, ::3, ::-1]
    assert sorted(layers.KMeans(2)(points)[0, :, 1].numpy().round(3)) == [0, 5]
    assert sorted(layers.KMeans(2, exclusive=True)(points)[0, :, 0].numpy().round(3)) == [-1, 1]


def test_a_band_sees_only_its_own_features():
    masker = layers.MultiBand(layers.TDCN(1, 1, 4, 4), num_bands=2)
    changed = X.copy()
    changed[..., 3:] = noise(2, 20, 3, seed=1)
    before, after = masker(X).numpy(), masker(changed).numpy()
    np.testing.assert_array_equal(after[..., :3], before[..., :3])
    assert np.abs(after[..., 3:] - before[..., 3:]).max() > 1e-3


@pytest.mark.parametrize("arguments", [{}, {"causal": True}, {"lookahead": 4}])
def test_a_tdcn_reaches_exactly_as_far_as_it_says(arguments):
    masker, x = layers.TDCN(2, 3, 4, 8, norm="frame", **arguments), tf.Variable(noise(1, 80, 6))
    with tf.GradientTape() as tape:
        frame = masker(tf.convert_to_tensor(x))[:, :, 40]
    reached = np.flatnonzero(np.abs(tape.gradient(frame, x)[0]).sum(-1))
    assert masker.context() == (40 - reached[0], reached[-1] - 40)


@pytest.mark.parametrize("reach", [2, 150])
def test_the_local_norm_is_the_global_norm_of_each_frames_surroundings(reach):
    frames = []
    for frame in range(X.shape[1]):
        near = X[:, max(frame - reach, 0) : frame + reach + 1]
        frames.append((X[:, frame] - near.mean((1, 2))[:, None]) / near.std((1, 2))[:, None])
    norm = layers.LocalNorm(reach)
    np.testing.assert_allclose(norm(X), np.stack(frames, 1), atol=1e-3)
    at_any_length = tf.function(norm, input_signature=[tf.TensorSpec((None, None, X.shape[2]))], autograph=False)
    np.testing.assert_allclose(at_any_length(X), np.stack(frames, 1), atol=1e-3)


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("shape", [(2, 20, 6), (None, None, 6)])
def test_the_cpus_lstm_loop_gives_kerass_outputs_and_gradients(shape, training):
    lstm = BiLSTM(3)
    np.testing.assert_allclose(lstm(X), lstm.both_ways(X), atol=1e-6)

    def output_and_gradients(layer, x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            output = layer(x, training=training)
            loss = tf.reduce_sum(tf.sin(3 * output))
        return [output, *tape.gradient(loss, [x, *(weight.value for weight in lstm.weights)])]

    graph = tf.function(lambda x: output_and_gradients(lstm, x), [tf.TensorSpec(shape)], autograph=False)
    expected = output_and_gradients(lstm.both_ways, tf.constant(X))
    for found in (graph(X), output_and_gradients(lstm, tf.constant(X))):
        for ours, kerass in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, kerass, atol=1e-4)
