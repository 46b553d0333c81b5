import gc

import numpy as np
from keras.src.saving.serialization_lib import ObjectSharingScope

from kerasep.layers.maskers.recurrent import BLSTM, BiLSTM


def test_lstms_that_are_built_while_a_model_loads_share_nothing():
    """Keras loads in this scope, and there takes an object at a freed address for the one that was there before."""
    lstms = [BiLSTM(1) for _ in range(30)]
    with ObjectSharingScope():
        for lstm in lstms:
            lstm.build((1, 2, 1))
            gc.collect(1)
    assert len({id(weight) for lstm in lstms for weight in lstm.weights}) == 6 * len(lstms)


def test_separate_directions_see_only_their_own_side_of_a_frame():
    masker, before = BLSTM(2, 3, separate_directions=True), np.ones((1, 5, 4), "float32")
    after = before.copy()
    after[0, 2] = -1
    changed = (masker(before, with_head=False) != masker(after, with_head=False)).numpy()[0]
    assert changed[:, :3].any(1).tolist() == [False, False, True, True, True]
    assert changed[:, 3:].any(1).tolist() == [True, True, True, False, False]
