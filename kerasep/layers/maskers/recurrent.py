"""The one recurrent layer, and the masker that is a stack of it."""

from typing import Any

import keras

from kerasep.layers import lowering, streaming
from kerasep.layers.base import Layer, Shape, Tensor, register
from kerasep.layers.blocks import lstm_loop
from kerasep.layers.blocks.norms import make_norm
from kerasep.layers.maskers.masker import Masker


@register
class BiLSTM(Layer):
    """An LSTM of `units` in each direction: `(batch, steps, features)` to `(batch, steps, 2 * units)`."""

    def __init__(self, units: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = units

    def build(self, input_shape: Shape) -> None:
        lstm = keras.layers.LSTM(self.units, return_sequences=True, **self.child("lstm"))
        self.both_ways = keras.layers.Bidirectional(lstm, **self.child("both_ways"))
        self.both_ways.build(input_shape)

    def call(self, x: Tensor, training: bool = False) -> Tensor:
        streaming.refuse(self, "A recurrent layer that also runs backwards cannot.")
        if lowering.converting() or lowering.on_plain_cpu(x):
            return lstm_loop.bidirectional(self.both_ways, x, training)
        return self.both_ways(x)


@register
class BLSTM(Masker):
    """A stack of bidirectional LSTMs. The defaults are the deep attractor network's.

    Args:
        num_layers: The number of layers.
        units: The size of each direction.
        input_norm: A norm for the features, or None.
        **kwargs: `Masker`'s arguments.

    Reference: Chen, Luo and Mesgarani, "Deep attractor network for single-microphone speaker separation", 2017.
    """

    def __init__(self, num_layers: int = 4, units: int = 500, input_norm: str | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_layers = num_layers
        self.units = units
        self.input_norm = input_norm

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self.feature_norm = self.input_norm and make_norm(self.input_norm, **self.child("feature_norm"))
        self.lstms = [BiLSTM(self.units, **self.child(f"lstm_{number}")) for number in range(self.num_layers)]

    def hidden(self, features: Tensor) -> Tensor:
        x = self.feature_norm(features) if self.feature_norm else features
        for lstm in self.lstms:
            x = lstm(x)
        return x
