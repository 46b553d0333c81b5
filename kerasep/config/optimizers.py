"""The optimisers that gin files can name."""

import keras

from kerasep.layers import internals


@keras.saving.register_keras_serializable(package="kerasep")
class Muon(internals.PlainDecayMuon):
    """Keras's Muon, with the weight decay that the other optimisers have: its own fails under `tf.distribute`."""


ALL = (keras.optimizers.Adam, keras.optimizers.AdamW, keras.optimizers.RMSprop, keras.optimizers.SGD, Muon)
