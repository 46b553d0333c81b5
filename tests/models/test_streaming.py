import numpy as np
import pytest
import tensorflow as tf

import kerasep
from kerasep.layers.streaming import Stream
from tests.signals import agreement_db, noise
from tests.tiny import tiny_model


def streamed(model, mixture, block_length):
    streaming = model.streaming(block_length)
    samples = mixture.shape[1]
    padding = streaming.latency + -(samples + streaming.latency) % block_length
    padded = np.pad(mixture, [(0, 0), (0, padding)] + [(0, 0)] * (mixture.ndim - 2))
    step, state, blocks = tf.function(streaming.step, autograph=False), tf.zeros(streaming.state_size), []
    for block in np.split(padded, padded.shape[1] // block_length, 1):
        result = step(block, state)
        state = result["next_state"]
        blocks.append(result["sources"])
    return np.concatenate(blocks, 2)[:, :, streaming.latency :][:, :, :samples]


@pytest.mark.parametrize(
    ("system", "basis", "bindings", "hops"),
    [
        ("causal_tdcn", "stft", [], 1),
        ("tdcn", "learned", ["TDCN.causal = True", "TDCN.pre_norm = False", "TDCN.skip_size = 4"], 3),
        (
            "itdcnpp",
            "stft",
            [
                "MaskingModel.iterations = 1",
                "TDCN.lookahead = 5",
                "TDCN.num_blocks = 2",
                "TDCN.skip_size = 4",
                "TDCN.norm = None",
                "TDCN.input_norm = None",
                "STFTBasis.hop_length = 20",
            ],
            2,
        ),
        ("multiband", "stft", ["TDCN.lookahead = 3"], 4),
    ],
)
def test_a_stream_gives_the_offline_output(system, basis, bindings, hops):
    model = tiny_model(system, basis, bindings)
    for weight in model.weights:
        weight.assign(weight + noise(*weight.shape))
    mixture = noise(1, *model.signal_shape(901))
    assert agreement_db(model(mixture), streamed(model, mixture, hops * model.basis.hop_length)) > 70


@pytest.mark.parametrize(("half_hops", "channels"), [(1, 1), (3, 2)])
def test_blocks_of_half_hops_give_the_same_output_half_a_hop_later(half_hops, channels):
    model = tiny_model("causal_tdcn", "stft", [f"MaskingModel.channels = {channels}"])
    hop, mixture = model.basis.hop_length, noise(1, *model.signal_shape(901))
    assert agreement_db(model(mixture), streamed(model, mixture, half_hops * hop // 2)) > 70
    assert model.streaming(half_hops * hop // 2).latency == model.streaming(hop).latency + hop // 2
    with pytest.raises(kerasep.Error, match="multiple of the model's hop"):
        model.streaming(hop + 1)


def test_the_attractor_cnns_embeddings_match_in_a_stream():
    model = tiny_model("attractor_cnn")
    hop, mixture = model.basis.hop_length, noise(1, 640, 1)
    state, blocks = None, []
    for block in np.split(mixture, 10, 1):
        stream = Stream(state, block.shape[1] // hop)
        with stream.running():
            blocks.append(model.embed(tf.constant(block), False).embeddings)
        state = stream.next_state()
    late = np.concatenate(blocks, 1)[:, stream.lag :]
    assert stream.lag == model.masker.context()[1]
    assert agreement_db(model.embed(tf.constant(mixture), False).embeddings[:, : late.shape[1]], late) > 70
    assert agreement_db(mixture[..., 0], streamed(model, mixture[..., 0], 2 * hop).sum(1)) > 70


@pytest.mark.parametrize(
    ("system", "bindings", "named"),
    [
        ("tdcn", [], "feature_norm.*GlobalNorm"),
        ("tdcn", ["TDCN.causal = True", "TDCN.norm = 'channel'"], "ChannelNorm"),
        ("causal_tdcn", ["MaskingModel.consistency = 'weighted'"], "MixtureConsistency"),
        ("attractor_blstm", ["BLSTM.input_norm = None"], "BiLSTM"),
        ("wavesplit", [], "KMeans"),
    ],
)
def test_a_model_that_needs_the_whole_signal_names_the_layer(system, bindings, named):
    with pytest.raises(kerasep.Error, match=named) as caught:
        tiny_model(system, bindings=bindings).streaming()
    assert "\n" not in str(caught.value)
