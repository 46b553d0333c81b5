"""One test for each private name. After an upgrade, the one that fails says what has moved."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from kerasep.config.optimizers import Muon
from kerasep.errors import SettingError
from kerasep.layers import internals

ONES = np.ones((1, 2), "float32")


class Small(internals.FreeInputShape):
    def __init__(self):
        super().__init__()
        self.dense = keras.layers.Dense(1, kernel_initializer="ones")

    def call(self, x):
        return self.dense(x)

    def _input_shape_to_note(self):
        return (None, None)


@pytest.fixture
def model():
    model = Small()
    model(ONES)
    model.compile("sgd", "mse")
    return model


def test_layer_flatten_layers(model):
    assert (
        internals.all_layers(model) == [model, *internals.all_layers(model, include_self=False)] == [model, model.dense]
    )


def test_layer_trainable_variables(model):
    model.trainable = False
    assert len(internals.made_trainable(model.dense)) == 2


def test_layer_post_build_and_build_shapes_dict(model):
    assert model.get_build_config() == {"input_shape": (None, None)}


def test_layer_tracker(model):
    with internals.unlocked(model):
        model.more = keras.layers.Dense(1)
    with pytest.raises(ValueError, match="already built"):
        model.yet_more = keras.layers.Dense(1)


def test_optimizer_apply_weight_decay_and_should_use_adamw():
    matrix, vector = keras.Variable(np.ones((2, 2), "float32")), keras.Variable(ONES[0])
    Muon(learning_rate=0.1, weight_decay=1.0).apply([tf.zeros((2, 2)), tf.zeros(2)], [matrix, vector])
    assert (matrix.numpy().max(), vector.numpy().max()) == pytest.approx((0.9, 1.0))


def test_a_name_that_has_moved_is_named():
    with pytest.raises(SettingError, match=r"object\._flatten_layers.*Keras 3"):
        internals.all_layers(object())


def test_a_keras_that_cannot_save_with_this_numpy_is_refused(monkeypatch):
    monkeypatch.setattr(np, "__version__", "1.26.4")
    monkeypatch.setattr(keras, "__version__", "3.15.1")
    internals.check_versions()
    monkeypatch.setattr(keras, "__version__", "3.16.0")
    with pytest.raises(SettingError, match=r"keras<3\.16"):
        internals.check_versions()
