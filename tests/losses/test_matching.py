import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from kerasep.losses import matching
from tests.backend import array, on_tensorflow

tensor = keras.ops.convert_to_tensor


def assert_optimal(costs, orders):
    for matrix, order in zip(costs.astype("float64"), array(orders), strict=True):
        assert sorted(order) == list(range(len(matrix)))
        best = matrix[linear_sum_assignment(matrix)].sum()
        assert matrix[order, np.arange(len(matrix))].sum() == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize("size", range(1, 21) if keras.config.backend() == "tensorflow" else (1, 4, 12))
def test_equals_scipy(size):
    costs = np.random.default_rng(size).normal(0, 10, (16, size, size)).astype("float32")
    assert_optimal(costs, matching.match(tensor(costs)))


@given(
    size=st.integers(2, 20) if keras.config.backend() == "tensorflow" else st.just(12),
    values=st.integers(1, 4),
    seed=st.integers(0, 1000),
)
def test_ties_still_give_an_optimum(size, values, seed):
    costs = np.random.default_rng(seed).integers(values, size=(4, size, size)).astype("float32")
    assert_optimal(costs, matching.match(tensor(costs)))


@on_tensorflow
def test_compiles_with_xla_for_any_batch_size():
    import tensorflow as tf

    match = tf.function(matching.match, input_signature=[tf.TensorSpec((None, 20, 20))], jit_compile=True)
    costs = np.random.default_rng(0).normal(size=(5, 20, 20)).astype("float32")
    assert_optimal(costs, match(costs))


@pytest.mark.parametrize("size", [3, 12])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_diverged_example_gets_a_permutation_and_spoils_no_other(size, value):
    costs = np.random.default_rng(0).normal(size=(3, size, size)).astype("float32")
    costs[0], costs[1, :, 1] = value, value
    orders = array(matching.match(tensor(costs)))
    assert (np.sort(orders) == np.arange(size)).all()
    assert_optimal(costs[2:], orders[2:])
