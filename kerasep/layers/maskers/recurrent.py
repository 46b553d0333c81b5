"""The recurrent layers, and the masker that is a stack of them."""

import types
from typing import Any

import keras
from keras import ops

from kerasep.layers import streaming
from kerasep.layers.base import Layer, register
from kerasep.layers.blocks.norms import make_norm
from kerasep.layers.forms import replaceable
from kerasep.layers.maskers.masker import Masker
from kerasep.layers.tensors import Shape, Tensor


class Recurrent(Layer):
    """Holds a Keras LSTM."""

    def __init__(self, units: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = units

    def directions(self) -> list[tuple[keras.layers.LSTMCell, bool]]:
        """Each cell, and whether it runs backwards. Their outputs lie side by side."""
        raise NotImplementedError

    def _as_keras_does(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _lstm(self) -> keras.layers.LSTM:
        return keras.layers.LSTM(self.units, return_sequences=True, **self.child("lstm"))

    def call(self, x: Tensor, training: bool = False) -> Tensor:
        streaming.refuse(self, "A recurrent layer keeps no state from one block to the next.")
        return self.run(x, training)

    @replaceable
    def run(self, x: Tensor, training: bool) -> Tensor:
        return self._as_keras_does(x)


@register
class BiLSTM(Recurrent):
    """An LSTM of `units` in each direction: `(batch, steps, features)` to `(batch, steps, 2 * units)`."""

    def build(self, input_shape: Shape) -> None:
        # Bidirectional copies this layer and drops it. While a model loads, Keras remembers it by its address, and
        # would take the next one at that address for it. So it stays alive, where Keras does not track it.
        self._template = types.SimpleNamespace(layer=self._lstm())
        self.both_ways = keras.layers.Bidirectional(self._template.layer, **self.child("both_ways"))
        self.both_ways.build(input_shape)

    def directions(self) -> list[tuple[keras.layers.LSTMCell, bool]]:
        return [(self.both_ways.forward_layer.cell, False), (self.both_ways.backward_layer.cell, True)]

    def _as_keras_does(self, x: Tensor) -> Tensor:
        return self.both_ways(x)


@register
class ForwardLSTM(Recurrent):
    """An LSTM that only runs forwards: `(batch, steps, features)` to `(batch, steps, units)`."""

    def build(self, input_shape: Shape) -> None:
        self.forward_layer = self._lstm()
        self.forward_layer.build(input_shape)

    def directions(self) -> list[tuple[keras.layers.LSTMCell, bool]]:
        return [(self.forward_layer.cell, False)]

    def _as_keras_does(self, x: Tensor) -> Tensor:
        return self.forward_layer(x)


@register
class BLSTM(Masker):
    """A stack of bidirectional LSTMs. The defaults are the deep attractor network's.

    Args:
        num_layers: The number of layers.
        units: The size of each direction.
        input_norm: A norm for the features, or None.
        separate_directions: Whether each direction is a stack of its own, joined to the other only at the top.
            Otherwise each layer reads both directions of the one below.
        **kwargs: `Masker`'s arguments.

    Reference: Chen, Luo and Mesgarani, "Deep attractor network for single-microphone speaker separation", 2017.
    """

    def __init__(
        self,
        num_layers: int = 4,
        units: int = 500,
        input_norm: str | None = None,
        separate_directions: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.num_layers = num_layers
        self.units = units
        self.input_norm = input_norm
        self.separate_directions = separate_directions

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self.feature_norm = self.input_norm and make_norm(self.input_norm, **self.child("feature_norm"))
        if self.separate_directions:
            self.lstms = self._stack(ForwardLSTM, "forward")
            self.backward_lstms = self._stack(ForwardLSTM, "backward")
        else:
            self.lstms = self._stack(BiLSTM, "lstm")

    def hidden(self, features: Tensor) -> Tensor:
        x = self.feature_norm(features) if self.feature_norm else features
        if not self.separate_directions:
            return _through(self.lstms, x)
        backward = ops.flip(_through(self.backward_lstms, ops.flip(x, 1)), 1)
        return ops.concatenate([_through(self.lstms, x), backward], -1)

    def _stack(self, kind: type[Recurrent], name: str) -> list[Recurrent]:
        return [kind(self.units, **self.child(f"{name}_{number}")) for number in range(self.num_layers)]


def _through(layers: list[Recurrent], x: Tensor) -> Tensor:
    for layer in layers:
        x = layer(x)
    return x
