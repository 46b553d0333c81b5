"""What Keras promises of a model. A plain `keras.Model` takes every test too, which shows that Keras does so."""

import functools

import keras
import numpy as np
import pytest
from ai_edge_litert.interpreter import Interpreter
from keras import ops

import kerasep
from kerasep import layers, models
from kerasep.losses import PIT
from tests.backend import XLA, array, on_tensorflow
from tests.signals import agreement_db, noise

SOURCES = noise(3, 2, 96)
MIXTURES = SOURCES.sum(1)
SPEAKERS = np.int32([[0, 1], [2, 1], [0, 2]])
WEIGHTS = np.float32([2, 0, 0.5])


def network():
    waveform = keras.Input((None,))
    hidden = keras.layers.Conv1D(3, 3, padding="same")(keras.layers.Reshape((-1, 1))(waveform))
    return keras.Model(waveform, keras.layers.Permute((2, 1))(keras.layers.Dense(2)(hidden)))


@keras.saving.register_keras_serializable(package="contract")
class OwnPass(models.SeparationModel):
    """A user's model from nothing but the public interface, with a term of its own in the training pass."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.first, self.second = keras.layers.Dense(3), keras.layers.Dense(2)

    def separate(self, mixture, training):
        return ops.transpose(self.second(ops.tanh(self.first(mixture))), (0, 2, 1))[..., None]

    def training_pass(self, mixture, sources, speakers):
        losses, estimates = super().training_pass(mixture, sources, speakers)
        return losses + ops.mean(ops.abs(estimates), (1, 2)), estimates


def parts():
    return layers.STFTBasis(16), layers.TDCN(1, 1, 4, 4, 0, pre_norm=True)


STILL = {"centroid_noise": 0.0, "speaker_dropout": 0.0, "speaker_mixup": 0.0}
MAKERS = {
    "keras": network,
    "masking": lambda: models.MaskingModel(layers.LearnedBasis(8, 8), parts()[1]),
    "iterative": lambda: models.MaskingModel(*parts(), iterations=2),
    "wavesplit": lambda: models.Wavesplit(*parts(), layers.SeparationStack(1, 4), 3, 4, all_orders=False, **STILL),
    "attractor": lambda: models.AttractorNetwork(*parts(), embedding_size=3),
    "wrapped": lambda: models.Wrapped(network()),
    "own_pass": OwnPass,
}


def made(kind):
    keras.utils.set_random_seed(0)
    model = MAKERS[kind]()
    model(MIXTURES)
    return model


shared = functools.cache(made)


@pytest.fixture(params=MAKERS)
def kind(request):
    return request.param


def standing(model, loss=None, **options):
    """Compiled so that a training step changes nothing."""
    model.compile(keras.optimizers.SGD(0.0), loss or PIT("snr"), run_eagerly=True, **options)
    return model


def inputs(model, rows=slice(None)):
    labelled = getattr(model, "needs_speakers", False)
    return {"mixture": MIXTURES[rows], "speakers": SPEAKERS[rows]} if labelled else MIXTURES[rows]


def both_losses(model, rows=slice(None), weights=None):
    """The loss of a training step, and that of an evaluation."""
    steps = (model.train_on_batch, model.test_on_batch)
    return np.array([step(inputs(model, rows), SOURCES[rows], weights, return_dict=True)["loss"] for step in steps])


@functools.cache
def each_alone(kind):
    """`(examples, 2)`: what all the weighted and reduced losses have to be made of."""
    return np.array([both_losses(standing(shared(kind)), slice(row, row + 1)) for row in range(len(SOURCES))])


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=2e-4, atol=2e-4)


def flat_weights(model):
    return np.concatenate([weight.ravel() for weight in model.get_weights()])


def test_train_on_batch_lowers_the_loss(kind):
    model = made(kind)
    model.compile(keras.optimizers.Adam(0.01), PIT("snr"))
    first, *_, last = (model.train_on_batch(inputs(model), SOURCES) for _ in range(8))
    assert last < first


@pytest.mark.parametrize("weights", [WEIGHTS, WEIGHTS[:, None]], ids=["flat", "column"])
def test_sample_weights(kind, weights):
    expected = WEIGHTS @ each_alone(kind) / 3
    close(both_losses(standing(shared(kind)), weights=weights), expected)


@pytest.mark.parametrize(("reduction", "divisor"), [("sum", 1), ("mean_with_sample_weight", 2.5), (None, 3)])
def test_a_listed_loss_with_a_reduction_and_a_weight(kind, reduction, divisor):
    if (kind, reduction) == ("keras", None) and keras.config.backend() != "tensorflow":
        pytest.skip("Keras's own step needs a scalar loss here")
    expected = 4 * WEIGHTS @ each_alone(kind) / divisor
    model = standing(shared(kind), [PIT("snr", reduction=reduction)], loss_weights=[4.0])
    close(both_losses(model, weights=WEIGHTS), expected)


def test_regularisers_count_once_in_training_and_in_validation(kind):
    expected, model = WEIGHTS @ each_alone(kind) / 3, made(kind)
    weight = max(model.trainable_weights, key=lambda weight: np.abs(weight.numpy()).sum())
    weight.regularizer = keras.regularizers.L2(2.0)
    close(both_losses(standing(model), weights=WEIGHTS), expected + 2 * np.sum(np.square(weight.numpy())))


def test_overrides_of_compute_loss_and_compute_metrics_are_what_runs(kind):
    expected, model = each_alone(kind).mean(0), made(kind)

    class Overriding(type(model)):
        def compute_loss(self, x, y, y_pred, sample_weight=None, training=True):
            # Both are scaled alike, which leaves an SNR as it is.
            return super().compute_loss(x, 2 * y, 2 * y_pred, sample_weight, training) + (100 if training else 50)

        def compute_metrics(self, x, y, y_pred, sample_weight=None):
            return {
                **super().compute_metrics(x, y, y_pred, sample_weight),
                "rows": ops.convert_to_tensor(ops.shape(y_pred)[0]),
            }

    object.__setattr__(model, "__class__", Overriding)
    close(both_losses(standing(model)), expected + np.array([100, 50]))
    assert model.train_on_batch(inputs(model), SOURCES, return_dict=True)["rows"] == 3


def test_a_keras_loss_and_weighted_metrics_give_what_numpy_gives(kind):
    model = standing(shared(kind), "mse", metrics=["mse"], weighted_metrics=["mse"])
    # With this loss Keras itself takes only a column.
    weights = WEIGHTS[:, None] if kind in ("keras", "wrapped") else WEIGHTS
    logs = model.test_on_batch(inputs(model), SOURCES, weights, return_dict=True)
    errors = np.square(array(model(MIXTURES)) - SOURCES).mean((1, 2))
    np.testing.assert_allclose([logs["mse"], logs["weighted_mse"]], [errors.mean(), WEIGHTS @ errors / 2.5], rtol=1e-4)
    if kind not in ("wavesplit", "attractor"):
        assert logs["loss"] == pytest.approx(WEIGHTS @ errors / 3, rel=1e-4)


def test_what_is_frozen_stays_so_through_saving_and_training(kind, tmp_path):
    model = made(kind)
    with_weights = [layer for layer in model._flatten_layers(include_self=False) if layer._trainable_variables]
    with_weights[-1].trainable = False
    model.compile(keras.optimizers.SGD(0.1), PIT("snr"), run_eagerly=True)
    model.save(tmp_path / "model.keras")
    loaded = keras.models.load_model(tmp_path / "model.keras")
    loaded.train_on_batch(inputs(model), SOURCES)

    frozen = [not weight.trainable for weight in model.weights]
    assert [not weight.trainable for weight in loaded.weights] == frozen
    unchanged = np.array(
        [np.array_equal(*pair) for pair in zip(model.get_weights(), loaded.get_weights(), strict=True)]
    )
    assert any(frozen) and unchanged[frozen].all() and not unchanged.all()


def test_the_summary_has_every_shape(kind):
    lines = []
    shared(kind).summary(print_fn=lambda text, **_: lines.append(text), line_length=120)
    text = "".join(lines)
    assert "(None, 2, None" in text or "(None, None" in text
    assert "?" not in text


@on_tensorflow
@pytest.mark.slow
def test_keras_exports_it_for_any_length(kind, tmp_path):
    import tensorflow as tf

    model = shared(kind)
    model.export(tmp_path / "saved", verbose=False)
    served = tf.saved_model.load(str(tmp_path / "saved"))
    for mixtures in (noise(1, 301), noise(2, 77)):
        assert agreement_db(model(mixtures), served.serve(mixtures)) > 60


@on_tensorflow
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["keras", "masking", "iterative"])
def test_the_tflite_converter_takes_a_loaded_model_for_any_length(kind, tmp_path):
    import tensorflow as tf

    made(kind).save(tmp_path / "model.keras")
    model = keras.models.load_model(tmp_path / "model.keras")
    run = Interpreter(model_content=tf.lite.TFLiteConverter.from_keras_model(model).convert()).get_signature_runner()
    (name,) = run.get_input_details()
    (sources,) = run(**{name: noise(1, 301)}).values()
    assert agreement_db(model(noise(1, 301)), sources) > 60


@pytest.mark.parametrize("kind", ["masking", "wavesplit"] if keras.config.backend() != "jax" else ["own_pass"])
@pytest.mark.parametrize("reduction", ["sum_over_batch_size", "sum", "mean_with_sample_weight"])
def test_uneven_micro_batches_take_the_step_of_the_whole_batch(kind, reduction):
    results = []
    for count in (1, 2):
        model = made(kind)
        model.trainable_weights[0].regularizer = keras.regularizers.L2(1.0)
        loss = PIT("snr", reduction=reduction)
        model.compile(keras.optimizers.SGD(0.1), loss, metrics=["mae"], run_eagerly=True, micro_batches=count)
        results.append([*model.train_on_batch(inputs(model), SOURCES, WEIGHTS), *flat_weights(model)])
    close(*results)


@pytest.mark.parametrize("xla", XLA[-1:])
@pytest.mark.parametrize("kind", ["masking", "wavesplit", "own_pass"])
def test_equal_micro_batches_take_that_step_in_a_loop_under_xla(kind, xla):
    results = []
    for options in ({"run_eagerly": True}, {"micro_batches": 3, "jit_compile": xla}):
        model = made(kind)
        model.trainable_weights[0].regularizer = keras.regularizers.L2(1.0)
        model.compile(keras.optimizers.SGD(0.1), PIT("snr"), metrics=["mae"], **options)
        results.append([*model.train_on_batch(inputs(model), SOURCES, WEIGHTS), *flat_weights(model)])
    close(*results)


@pytest.mark.parametrize("loss_scaling", [False, True])
@pytest.mark.parametrize("xla", XLA)
def test_each_micro_batch_is_clipped_alone(xla, loss_scaling, tmp_path):
    model, loss, gradients = made("own_pass"), PIT("snr"), []
    start, before = [weight.copy() for weight in model.get_weights()], flat_weights(model)
    model.compile(keras.optimizers.SGD(1.0), loss, run_eagerly=True)
    for row in range(3):
        model.train_on_batch(MIXTURES[row, None], SOURCES[row, None])
        gradients.append(before - flat_weights(model))
        model.set_weights(start)
    norms = np.linalg.norm(gradients, axis=1, keepdims=True)
    limit = float(np.sort(norms, axis=None)[:2].mean())
    wanted = flat_weights(model) - 0.1 * np.mean(gradients * np.minimum(1, limit / norms), axis=0)

    optimizer = keras.optimizers.SGD(0.1)
    optimizer = keras.optimizers.LossScaleOptimizer(optimizer) if loss_scaling else optimizer
    model.compile(optimizer, loss, micro_batches=3, micro_batch_clipnorm=limit, jit_compile=xla)
    model.save(tmp_path / "model.keras")
    model = keras.models.load_model(tmp_path / "model.keras")
    model.train_on_batch(MIXTURES, SOURCES)
    close(flat_weights(model), wanted)


@pytest.mark.parametrize("xla", XLA)
def test_micro_batches_survive_loading_and_a_last_batch_of_one(xla, tmp_path):
    plain, model = network(), made("wrapped")
    model.normalize = False
    plain.set_weights(model.get_weights())
    plain.compile(keras.optimizers.SGD(0.1), PIT("snr"), metrics=["mae"])
    model.compile(keras.optimizers.SGD(0.1), PIT("snr"), metrics=["mae"], micro_batches=3, jit_compile=xla)
    model.save(tmp_path / "model.keras")
    model = keras.models.load_model(tmp_path / "model.keras")
    assert model.micro_batches == 3

    options = {"sample_weight": WEIGHTS, "batch_size": 2, "epochs": 2, "verbose": 0, "shuffle": False}
    ours, theirs = (each.fit(MIXTURES, SOURCES, **options).history for each in (model, plain))
    close([ours["loss"], ours["mae"]], [theirs["loss"], theirs["mae"]])
    close(flat_weights(model), flat_weights(plain))


@pytest.mark.parametrize("xla", XLA)
def test_a_label_outside_the_table_is_an_error_that_teaches_nothing(xla):
    model = made("wavesplit")
    model.compile("sgd", jit_compile=xla)
    before = flat_weights(model)
    for shift in (1, -1):
        with pytest.raises(kerasep.Error, match="num_speakers=3"):
            model.fit({"mixture": MIXTURES, "speakers": SPEAKERS + shift}, SOURCES, verbose=0)
    np.testing.assert_array_equal(flat_weights(model), before)
    assert model.train_on_batch(inputs(model), SOURCES, return_dict=True).keys() == {"loss"}


def test_wavesplits_noise_is_new_in_each_step():
    model = models.Wavesplit(parts()[0], parts()[1], layers.SeparationStack(1, 4), 3, 4, all_orders=False)
    for weight in model.head.weights:
        weight.assign(noise(*weight.shape))
    model.compile(keras.optimizers.SGD(0.0), micro_batches=3)
    assert len({float(model.train_on_batch(inputs(model), SOURCES)) for _ in range(3)}) == 3


@pytest.mark.parametrize("masker", [layers.TDCN, layers.SpeakerStack], ids=["tdcn", "stack"])
def test_recomputing_takes_the_same_step(masker):
    results = []
    for recompute in (False, True):
        keras.utils.set_random_seed(0)
        sizes = (1, 1, 4, 4) if masker is layers.TDCN else (1, 4)
        model = models.MaskingModel(layers.STFTBasis(16), masker(*sizes, recompute=recompute))
        model.compile(keras.optimizers.SGD(0.1), PIT("snr"))
        results.append([model.train_on_batch(MIXTURES, SOURCES), *flat_weights(model)])
    close(*results)
