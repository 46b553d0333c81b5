"""One test for each private name of TensorFlow. After an upgrade, the one that fails says what has moved."""

import keras
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from tensorflow.python.eager.context import Context

from kerasep.backends.tensorflow import internals
from kerasep.catalogue import preset_files


def test_optimizer_all_reduce_sum_gradients(monkeypatch):
    sums, weight, optimizer = [], keras.Variable(1.0), keras.optimizers.SGD()
    monkeypatch.setattr(tf.distribute.ReplicaContext, "all_reduce", lambda _, op, values: sums.append(op) or values)
    with internals.taking_summed_gradients(optimizer):
        optimizer.apply([tf.ones(())], [weight])
    assert not sums
    optimizer.apply([tf.ones(())], [weight])
    assert len(sums) == 1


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
