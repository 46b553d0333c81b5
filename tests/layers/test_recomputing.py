import numpy as np
import pytest
import tensorflow as tf

from kerasep import layers
from tests.signals import noise

MASKERS = {
    # So large a block takes the compiled form of its norm.
    "tdcn": lambda **k: layers.TDCN(1, 2, 4, 1024, 4, **k),
    "tdcn_without_skips": lambda **k: layers.TDCN(1, 1, 4, 6, 0, norm="frame", **k),
    "dprnn": lambda **k: layers.DPRNN(1, 4, 3, 8, bidirectional=False, **k),
    "sepformer": lambda **k: layers.SepFormer(1, 1, 1, 8, 2, 6, 8, **k),
}


@pytest.mark.parametrize("name", MASKERS)
def test_recomputing_repeats_the_products_and_changes_no_gradient(name):
    x, plain, recomputing = tf.constant(noise(2, 16, 8)), MASKERS[name](), MASKERS[name](recompute=True)
    for masker in (plain, recomputing):
        masker(x, training=True)
    recomputing.set_weights(plain.get_weights())

    def gradients(masker):
        with tf.GradientTape() as tape:
            total = tf.reduce_sum(masker(x, training=True) ** 3)
        return tape.gradient(total, [each.value for each in masker.trainable_weights], unconnected_gradients="zero")

    graphs = [tf.function(gradients, autograph=False).get_concrete_function(each) for each in (plain, recomputing)]
    once, again = (sum(node.type == "MatMul" for node in each.graph.get_operations()) for each in graphs)
    assert again > once
    for expected, found in zip(*(graph() for graph in graphs), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)
