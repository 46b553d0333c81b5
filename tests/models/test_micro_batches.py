import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from kerasep.models import micro_batches


@given(
    weights=st.lists(st.sampled_from([0.0, 0.5, 1.0, 3.0]), min_size=1, max_size=7),
    count=st.integers(1, 4),
    reduction=st.sampled_from(["sum_over_batch_size", "sum", "mean_with_sample_weight", None]),
    known_size=st.booleans(),
)
def test_the_parts_hold_each_row_once_and_their_losses_add_up_to_keras_own(weights, count, reduction, known_size):
    loss = keras.losses.MeanAbsoluteError(reduction=reduction)
    rows, weights = np.arange(1.0, len(weights) + 1, dtype="float32")[:, None], np.float32(weights)

    def in_parts(rows, weights):
        parts = micro_batches.split((rows, 0 * rows, weights), count, reduction)
        total = sum(part.share * tf.reduce_sum(loss(*part.data)) for part in parts)
        return total, micro_batches.joined(parts, [part.data[0] for part in parts])

    specs = [tf.TensorSpec((None, 1)), tf.TensorSpec((None,))]
    total, joined = (in_parts if known_size else tf.function(in_parts, specs, autograph=False))(rows, weights)
    assert float(total) == pytest.approx(np.sum(loss(rows, 0 * rows, weights)), rel=1e-5)
    np.testing.assert_array_equal(joined, rows)


@pytest.mark.parametrize("limit", [0.0, 1.0])
def test_clipping_hides_no_overflow_and_makes_none(limit):
    assert not np.isfinite(micro_batches.clipped({0: tf.constant([1.0, np.inf])}, limit)[0]).all()
    np.testing.assert_array_equal(micro_batches.clipped({0: tf.zeros(2)}, limit)[0], [0, 0])
