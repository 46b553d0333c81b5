import keras
import numpy as np
import pytest

from kerasep import losses, models
from kerasep.models.weights import named_weights
from tests.backend import array, at_once
from tests.signals import agreement_db, tones
from tests.tiny import SYSTEMS, tiny_model

QUICK = [("tdcn", "stft"), ("attractor_cnn", "stft"), ("multiband", "learned")]
CASES = [
    pytest.param((system, basis), id=f"{system}-{basis}", marks=[] if (system, basis) in QUICK else [pytest.mark.slow])
    for system in SYSTEMS
    for basis in ("stft", "learned")
    if keras.config.backend() == "tensorflow" or basis == ("learned" if system in ("dprnn", "multiband") else "stft")
]


@pytest.fixture(scope="module", params=CASES)
def model(request):
    keras.utils.set_random_seed(0)
    return tiny_model(*request.param)


def noise(model, batch, samples, seed=0):
    return np.random.default_rng(seed).normal(0, 0.1, (batch, *model.signal_shape(samples))).astype("float32")


def separating(model):
    """As one graph on TensorFlow, so that its free length is tested too."""
    if keras.config.backend() != "tensorflow":
        return model.predict_on_batch
    import tensorflow as tf

    return tf.function(model, input_signature=[tf.TensorSpec((None, *model.signal_shape()))], autograph=False)


def test_any_length_and_silence_give_finite_sources(model):
    separate = separating(model)
    for mixture in (noise(model, 1, 1), noise(model, 3, 700), 0 * noise(model, 3, 700)):
        sources = array(separate(mixture))
        assert sources.shape == (len(mixture), 2, *mixture.shape[1:])
        assert np.isfinite(sources).all()
    assert np.abs(sources).max() < 1e-20


def test_the_level_passes_through_and_the_rest_of_the_batch_does_not_matter(model):
    mixture = noise(model, 1, 700)
    batch = np.concatenate([mixture * 2.0**-20, mixture * 2.0**12, noise(model, 1, 700, seed=1)])
    alone, together = (
        at_once(model, mixture)[0],
        at_once(model, {"mixture": batch, "speakers": np.zeros((3, 2), "int32")}),
    )
    assert agreement_db(alone, together[0] * 2.0**20) > 60
    assert agreement_db(alone, together[1] * 2.0**-12) > 60


def test_fit_lowers_the_loss_and_the_result_reopens_in_safe_mode(model, tmp_path):
    inputs, sources = tones(2, 800, model.channels)
    before = {name: weight.numpy().copy() for name, weight in named_weights(model).items()}
    model.compile(keras.optimizers.Adam(0.01), losses.PIT("snr"), metrics=[losses.SISDRImprovement()])
    model.optimizer.build(model.trainable_variables)  # A step that makes variables is traced twice.
    inputs, sources = keras.tree.map_structure(lambda rows: np.concatenate([rows] * 6), (inputs, sources))
    history = model.fit(inputs, sources, batch_size=2, epochs=3, verbose=0, shuffle=False).history
    assert history["loss"][-1] < history["loss"][0] - 0.5
    assert np.isfinite(history["si_sdr_i"]).all()
    assert [name for name, weight in named_weights(model).items() if np.array_equal(weight.numpy(), before[name])] == []

    model.save(tmp_path / "model.keras")
    reopened = models.load(tmp_path / "model.keras")
    assert reopened.metadata == model.metadata
    np.testing.assert_array_equal(at_once(reopened, noise(model, 1, 700)), at_once(model, noise(model, 1, 700)))
