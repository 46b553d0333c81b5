"""One test for each private name. After an upgrade, the one that fails says what has moved."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from tensorflow.python.eager.context import Context

from kerasep import preset_files
from kerasep.config.optimizers import Muon
from kerasep.errors import SettingError
from kerasep.layers import internals

ONES = np.ones((1, 2), "float32")


class Small(internals.FreeInputShape):
    def __init__(self):
        super().__init__()
        self.dense = keras.layers.Dense(1, kernel_initializer="ones")

    def call(self, x):
        self.add_loss(tf.constant([1.0, 2.0]))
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


def test_layer_called(model):
    assert internals.was_called(model)
    assert not internals.was_called(Small())


def test_layer_trainable_variables(model):
    model.trainable = False
    assert len(internals.made_trainable(model.dense)) == 2


def test_layer_clear_losses(model):
    assert model.losses
    internals.clear_losses(model)
    assert not model.losses


def test_layer_post_build_and_build_shapes_dict(model):
    assert model.get_build_config() == {"input_shape": (None, None)}


def test_layer_tracker(model):
    with internals.unlocked(model):
        model.more = keras.layers.Dense(1)
    with pytest.raises(ValueError, match="already built"):
        model.yet_more = keras.layers.Dense(1)


def test_trainer_compute_loss_and_compile_loss(model):
    assert float(internals.training_loss(model, ONES, ONES, 3 * ONES, None)) == 4 + 3
    internals.forget_compiled_loss(model)
    assert float(internals.training_loss(model, ONES, ONES, 3 * ONES, None)) == 3


def test_trainer_aggregate_additional_loss(model):
    assert float(internals.added_loss(model, model.losses[0])) == 3


def test_trainer_loss_tracker(model):
    internals.loss_tracker(model).update_state(5.0)
    assert model.get_metrics_result() == {"loss": 5}


def test_optimizer_all_reduce_sum_gradients(monkeypatch):
    sums, weight, optimizer = [], keras.Variable(1.0), keras.optimizers.SGD()
    monkeypatch.setattr(tf.distribute.ReplicaContext, "all_reduce", lambda _, op, values: sums.append(op) or values)
    with internals.taking_summed_gradients(optimizer):
        optimizer.apply([tf.ones(())], [weight])
    assert not sums
    optimizer.apply([tf.ones(())], [weight])
    assert len(sums) == 1


def test_optimizer_apply_weight_decay_and_should_use_adamw():
    matrix, vector = keras.Variable(np.ones((2, 2), "float32")), keras.Variable(ONES[0])
    Muon(learning_rate=0.1, weight_decay=1.0).apply([tf.zeros((2, 2)), tf.zeros(2)], [matrix, vector])
    assert (matrix.numpy().max(), vector.numpy().max()) == pytest.approx((0.9, 1.0))


def test_strategy_collective_key_base():
    strategy = internals.SeparateMirroredStrategy(["CPU:0"])
    assert strategy.extended._collective_keys.get_group_key(["CPU:0"]) > 100_000


def test_context_abort_collective_ops(monkeypatch):
    calls = []
    monkeypatch.setattr(Context, "abort_collective_ops", lambda _, *args: calls.append(args))
    internals.abort_collectives("late")
    assert calls == [(tf.errors.DEADLINE_EXCEEDED, "late")]


def test_get_enclosing_xla_context():
    assert not internals.under_xla()
    assert tf.function(lambda: tf.constant(internals.under_xla()), jit_compile=True, autograph=False)()


def test_xla_dynamic_update_slice():
    updated = tf.function(internals.updated_slice, jit_compile=True, autograph=False)(tf.zeros(3), tf.ones(1), [1])
    assert updated.numpy().tolist() == [0, 1, 0]


def test_xla_optimization_barrier():
    kept = tf.function(internals.behind_barrier, jit_compile=True, autograph=False)(tf.zeros(2), tf.ones(1))
    assert [each.numpy().tolist() for each in kept] == [[0, 0], [1]]


def test_op_callbacks():
    kinds, ones = [], tf.ones(2)
    with internals.after_each_operation(lambda kind, *_, **__: kinds.append(kind)):
        tf.square(ones)
    tf.exp(ones)
    assert kinds == ["Square"]


def test_converter_error():
    assert issubclass(internals.converter_error(), Exception)


def test_interpreter_get_ops_details():
    interpreter = Interpreter(str(preset_files.folder("fetal-ecg") / "model.tflite"))
    assert {"op_name", "inputs", "outputs"} <= internals.nodes_of(interpreter)[0].keys()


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
