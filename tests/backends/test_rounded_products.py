import keras
import numpy as np
import pytest
import tensorflow as tf

from kerasep.backends.tensorflow import modes
from kerasep.layers.blocks.band_blocks import GridBlock
from kerasep.layers.blocks.projection import Projection
from tests.signals import agreement_db, noise

CASES = {
    "along frames": (lambda: GridBlock(6, 1, dilation=2), (2, 9, 5, 4)),
    "further than the clip is long": (lambda: GridBlock(6, 1, dilation=8), (1, 3, 5, 4)),
    "causal": (lambda: GridBlock(6, 1, dilation=2, causal=True), (2, 9, 5, 4)),
    "across bands": (lambda: GridBlock(3, 2), (2, 9, 5, 4)),
    "widening": (lambda: Projection(160), (2, 7, 128)),
    "narrowing": (lambda: Projection(128), (2, 7, 160)),
}


def output_and_gradients(layer, x, rounding, xla=True):
    @tf.function(jit_compile=xla, autograph=False, input_signature=[tf.TensorSpec((None, *x.shape[1:]))])
    def run(x):
        with modes.with_rounded_products(rounding), tf.GradientTape() as tape:
            tape.watch(x)
            y = layer(x, training=True)
            loss = tf.reduce_sum(tf.sin(y + 1))
        return [y, *tape.gradient(loss, [x, *layer.trainable_weights])]

    return run(x)


def built(make, shape):
    """Rounding leaves these inputs and weights as they are, so that it can flip no gate."""
    keras.utils.set_random_seed(0)
    layer, x = make(), tf.sign(noise(*shape))
    layer(x)
    for weight in layer.weights:
        weight.assign(tf.cast(tf.cast(weight + noise(*weight.shape), tf.bfloat16), tf.float32))
    return layer, x


@pytest.mark.parametrize("case", CASES)
def test_outputs_and_gradients_are_tensorflows_own_but_for_the_rounding(case):
    layer, x = built(*CASES[case])
    exact, rounded = output_and_gradients(layer, x, False, xla=False), output_and_gradients(layer, x, True)
    agreements = [agreement_db(*pair) for pair in zip(exact, rounded, strict=True)]
    assert 45 < min(agreements) < 70
    assert {each.dtype for each in rounded} == {tf.float32}


def test_nothing_is_rounded_outside_xla():
    layer, x = built(*CASES["causal"])
    for exact, rounded in zip(
        *(output_and_gradients(layer, x, each, xla=False) for each in (False, True)), strict=True
    ):
        np.testing.assert_array_equal(exact, rounded)
