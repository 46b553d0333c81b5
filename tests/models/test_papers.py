import keras
import numpy as np
import pytest
import tensorflow as tf

from kerasep import models
from kerasep.config.parsing import GIN_FOLDER
from kerasep.models.loading import parse_gin
from tests.signals import tones

PARAMETERS = {
    "conv_tasnet": 5_050_545,
    "sepformer": 25_679_361,
    "attractor_cnn": 1_650_836,
    "attractor_blstm": 17_114_580,
    "multiband_m1": 6_595_120,
    "multiband_m2": 6_582_880,
    "multiband_m4": 6_705_856,
    "multiband_m5": 6_582_880 - 20_480,
    "multiband_s1": 7_323_440,
    "multiband_s2": 7_311_200,
}
PAPERS = sorted({path.stem for path in (GIN_FOLDER / "papers").glob("*.gin")} - {"wavesplit"})


def trainable_parameters(model):
    return sum(int(np.prod(weight.shape)) for weight in model.trainable_weights)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] if "multiband" in name else []) for name in PARAMETERS]
)
def test_published_sizes(name):
    assert trainable_parameters(models.from_gin(f"papers/{name}.gin")) == PARAMETERS[name]


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPERS)
def test_each_paper_config_takes_steps_with_its_own_optimiser_and_loss(name):
    keras.utils.set_random_seed(0)
    # Further repeats are copies of the first, and long chunks would spend thousands of eager steps on padding.
    shallow = ["TDCN.num_repeats = 1", "SepFormer.intra_layers = 1", "SepFormer.inter_layers = 1"]
    config = parse_gin(f"papers/{name}.gin", [*shallow, "DPRNN.chunk_length = 10", "SepFormer.chunk_length = 10"])
    model, settings = config.macro("MODEL"), config.training()
    with config.building():
        model.compile(settings.optimizer(), settings.loss and settings.loss())
    inputs, sources = tones(1, 128, model.channels)
    sources = np.concatenate([sources] * 3, 1)[:, : model.num_sources]
    trainable, frozen = model.trainable_weights[0], [] if model.basis.trainable else model.basis.weights
    before = [weight.numpy() for weight in (trainable, *frozen)]
    batch = tf.nest.map_structure(tf.constant, (inputs, sources))
    assert np.isfinite([model.update_weights(batch) for _ in range(2)]).all()
    assert not np.array_equal(trainable, before[0])
    for weight, value in zip(frozen, before[1:], strict=True):
        np.testing.assert_array_equal(weight, value)


def test_the_attractor_cnn_looks_127_frames_ahead():
    assert models.from_gin("papers/attractor_cnn.gin", ["DilatedCNN.filters = 2"]).masker.context() == (127, 127)


@pytest.mark.slow
def test_the_full_wavesplits_loss_falls_on_one_batch():
    keras.utils.set_random_seed(0)
    model = models.from_gin("papers/wavesplit.gin")
    # At the paper's 1e-3, the first few steps of so deep a stack overshoot.
    model.compile(keras.optimizers.Adam(1e-4))
    batch = tf.nest.map_structure(tf.constant, tones(1, 64))
    losses = [float(model.update_weights(batch)) for _ in range(6)]
    assert np.mean(losses[-2:]) < losses[0] - 3, losses
