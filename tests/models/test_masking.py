import json
import zipfile

import keras
import numpy as np
import pytest
import tensorflow as tf

import kerasep
from kerasep import layers, losses, models
from tests.signals import agreement_db, noise, tones
from tests.tiny import tiny_model


def one_block_model(**kwargs):
    keras.utils.set_random_seed(0)
    return models.MaskingModel(layers.STFTBasis(32), layers.TDCN(1, 1, 4, 4, 0, pre_norm=True), **kwargs)


def test_the_iterative_models_outputs_sum_to_the_mixture_and_no_gradient_crosses_iterations():
    model, mixture = tiny_model("itdcnpp"), noise(2, 999)
    assert agreement_db(mixture, np.sum(model(mixture), 1)) > 100
    with tf.GradientTape() as tape:
        energy = tf.reduce_sum(model(mixture, training=True) ** 2)
    first, second = tape.gradient(energy, [model.masker.trainable_weights, model.refiners[0].trainable_weights])
    assert all(gradient is None for gradient in first)
    assert all(gradient is not None for gradient in second)


def test_tdcnpp_has_six_long_skips_and_decaying_scales():
    masker = models.from_gin("papers/uss_tdcnpp.gin", ["TDCN.hidden_size = 2", "TDCN.num_blocks = 2"]).masker
    assert len(masker.links) == 6
    np.testing.assert_allclose(
        [block.residual_scale.scale.numpy() for block in masker.blocks], 0.9 ** np.arange(8), 1e-6
    )


def test_micro_batches_add_up_to_the_whole_batch():
    weights = []
    for parts in (1, 2):
        model = one_block_model()
        model.compile(keras.optimizers.SGD(0.01), losses.PIT("snr"), micro_batches=parts)
        model.update_weights(tf.nest.map_structure(tf.constant, tones(4, 200)))
        weights.append(np.concatenate([weight.ravel() for weight in model.get_weights()]))
    np.testing.assert_allclose(*weights, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("policy", "xla"), [("mixed_bfloat16", False), ("mixed_float16", False), ("float32", True)])
def test_it_trains_in_each_precision_and_under_xla_and_reopens_in_float32(policy, xla, tmp_path):
    keras.config.set_dtype_policy(policy)
    try:
        model = one_block_model()
        model.compile(keras.optimizers.Adam(0.02), losses.PIT("snr"), jit_compile=xla)
        data = tf.data.Dataset.from_tensors(tones(2, 200))
        history = model.fit(data.repeat(15), validation_data=data, epochs=2, verbose=0, shuffle=False).history
        model.save(tmp_path / "model.keras")
        reopened = keras.models.load_model(tmp_path / "model.keras")
    finally:
        keras.config.set_dtype_policy("float32")
    assert history["loss"][1] < history["loss"][0] - 1
    assert history["val_loss"][1] < history["val_loss"][0]
    assert {layer.compute_dtype for layer in reopened._flatten_layers()} == {"float32"}


def test_a_users_own_network_is_wrapped_saved_and_checked(tmp_path):
    waveform = keras.Input((None,))
    sources = keras.layers.Permute((2, 1))(
        keras.layers.Conv1D(2, 5, padding="same")(keras.layers.Reshape((-1, 1))(waveform))
    )
    network = keras.Model(waveform, sources)
    model = models.Wrapped(network, sample_rate=8000)
    model.save(tmp_path / "model.keras")
    np.testing.assert_array_equal(models.load(tmp_path / "model.keras")(noise(1, 50)), model(noise(1, 50)))
    with pytest.raises(kerasep.Error, match="num_sources=3"):
        models.Wrapped(network, num_sources=3)


def test_the_wrong_shape_is_explained():
    with pytest.raises(kerasep.Error, match=r"\(batch, samples\)"):
        one_block_model()(noise(1, 100, 2))


def test_damaged_foreign_and_newer_files_are_explained(tmp_path):
    one_block_model().save(good := tmp_path / "good.keras")
    (tmp_path / "cut.keras").write_bytes(good.read_bytes()[:500])
    keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)]).save(tmp_path / "foreign.keras")
    with zipfile.ZipFile(good) as old, zipfile.ZipFile(tmp_path / "newer.keras", "w") as new:
        config = json.loads(old.read("config.json"))
        config["config"]["format_version"] = 99
        new.writestr("config.json", json.dumps(config))
    for name, cause in (
        ("cut", "damaged"),
        ("foreign", "not a kerasep model"),
        ("newer", "Upgrade"),
        ("gone", "no such"),
    ):
        with pytest.raises(kerasep.Error, match=f"{name}.keras.*{cause}"):
            models.load(tmp_path / f"{name}.keras")


def test_one_model_takes_sample_weights_in_either_shape():
    model, (inputs, sources) = tiny_model("tdcn"), tones(2, 400, 1)
    model.compile(keras.optimizers.SGD(0.0), losses.PIT("si_sdr"))
    mixtures = inputs["mixture"]
    first = float(model.loss(sources[:1], model(mixtures[:1])))
    for weights in (np.float32([2, 0]), np.float32([[2], [0]])):
        assert model.evaluate(mixtures, sources, sample_weight=weights, verbose=0) == pytest.approx(first, abs=0.01)
        history = model.fit(mixtures, sources, sample_weight=weights, verbose=0).history
        assert history["loss"] == pytest.approx([first], abs=0.01)
