import gc

from keras.src.saving.serialization_lib import ObjectSharingScope

from kerasep.layers.maskers.recurrent import BiLSTM


def test_lstms_that_are_built_while_a_model_loads_share_nothing():
    """Keras loads in this scope, and there takes an object at a freed address for the one that was there before."""
    lstms = [BiLSTM(1) for _ in range(30)]
    with ObjectSharingScope():
        for lstm in lstms:
            lstm.build((1, 2, 1))
            gc.collect(1)
    assert len({id(weight) for lstm in lstms for weight in lstm.weights}) == 6 * len(lstms)
