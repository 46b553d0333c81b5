"""Each form that a layer takes on TensorFlow or in TFLite, held to the plain layer."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from kerasep import layers, losses, models
from kerasep.backends.tensorflow import forms as of_tensorflow
from kerasep.backends.tensorflow import rectified_norm
from kerasep.conversion import forms as of_tflite
from kerasep.conversion import whole_clip_forms
from kerasep.layers import forms
from kerasep.losses.speaker import SpeakerLoss
from tests.signals import agreement_db, noise

MASKERS = {
    "tdcn": lambda: layers.TDCN(1, 3, 4, 8, 4),
    "without biases": lambda: layers.TDCN(1, 1, 4, 8, 4, use_bias=False),
    "causal": lambda: layers.TDCN(1, 3, 4, 8, 0, norm="frame", lookahead=1),
    "local norm": lambda: layers.TDCN(1, 1, 4, 8, 0, norm="local"),
    "dprnn": lambda: layers.DPRNN(1, 4, 3, 8),
    "sepformer": lambda: layers.SepFormer(1, 2, 1, 8, 2, 6, 8),
    "cnn": lambda: layers.DilatedCNN(2, (1, 2)),
}


def shaken(name):
    masker, features = MASKERS[name](), tf.constant(noise(2, 30, 6))
    masker(features)
    for weight in masker.trainable_weights:
        weight.assign_add(0.3 * noise(*weight.shape))
    return masker, features


def traced(function, watched, chosen):
    def value_and_gradients():
        with forms.using(chosen), tf.GradientTape() as tape:
            tape.watch(watched)
            value = function()
            total = tf.reduce_sum(value**2)
        return [value, *map(tf.convert_to_tensor, tape.gradient(total, watched, unconnected_gradients="zero"))]

    return tf.function(value_and_gradients, autograph=False).get_concrete_function()


def assert_same_as_plain(function, watched):
    ours, plain = (traced(function, watched, chosen) for chosen in (of_tensorflow.FORMS, forms.Forms()))
    for found, expected in zip(ours(), plain(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4 * np.abs(expected).max() + 1e-6)
    return [str(each.graph.as_graph_def()) for each in (ours, plain)]


@pytest.mark.parametrize(
    ("name", "sign"), [("tdcn", "_XlaMustCompile"), ("causal", "DepthwiseConv2dNative"), ("dprnn", "CustomGradient")]
)
def test_a_quicker_form_gives_the_plain_layers_output_and_gradients(name, sign, monkeypatch):
    monkeypatch.setattr(rectified_norm, "_FEWEST_TO_COMPILE", 1)
    masker, features = shaken(name)
    ours, plain = assert_same_as_plain(lambda: masker(features, training=True), [w.value for w in masker.weights])
    assert sign in ours and sign not in plain


def test_the_speaker_loss_is_the_plain_one():
    loss, vectors, speakers = SpeakerLoss(7, 4), tf.constant(noise(2, 5, 2, 4)), tf.constant([[0, 6], [3, 1]])
    assert_same_as_plain(lambda: loss(vectors, speakers), [vectors, *(weight.value for weight in loss.weights)])


@pytest.mark.parametrize("assignment", ["hungarian", losses.Sinkhorn(iterations=5)], ids=["hungarian", "sinkhorn"])
def test_an_assignment_is_the_plain_one(assignment):
    references, estimates = (tf.constant(noise(2, 7, 20, seed=seed)) for seed in (0, 1))
    loss = losses.PIT("snr", assignment, reduction=None)
    loss.adopt(7)
    assert_same_as_plain(lambda: loss(references, estimates), [estimates])


@pytest.mark.parametrize("name", ["tdcn", "without biases", "local norm", "sepformer", "cnn"])
def test_a_form_for_tflite_gives_the_plain_layers_output(name):
    masker, features = shaken(name)
    outputs = []
    for chosen in (forms.Forms(), of_tflite.FORMS):
        with forms.using(chosen):
            outputs.append(masker(features))
    assert agreement_db(*outputs) > 90


def test_the_forms_for_whole_clips_give_the_plain_models_output():
    model = models.MaskingModel(layers.ComplexSTFTBasis(512), layers.BandTDCN(1, mask_activation="linear"))
    for weight in model.weights:
        weight.assign(weight + 0.05 * noise(*weight.shape))
    with forms.using(whole_clip_forms.FORMS):
        found = model(noise(2, 3000))
    assert agreement_db(model(noise(2, 3000)), found) > 90


def test_k_means_for_tflite_is_the_plain_one():
    points = keras.ops.convert_to_tensor(noise(2, 40, 3))
    with forms.using(of_tflite.FORMS):
        found = layers.KMeans(3)(points)
    np.testing.assert_allclose(found, layers.KMeans(3)(points), atol=1e-6)
