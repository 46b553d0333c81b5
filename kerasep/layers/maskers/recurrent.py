"""The recurrent layers, and the masker that is a stack of them."""

import types
from typing import Any

import keras
import tensorflow as tf

from kerasep.layers import lowering, streaming
from kerasep.layers.base import Layer, Shape, Tensor, register
from kerasep.layers.blocks import lstm_loop
from kerasep.layers.blocks.norms import make_norm
from kerasep.layers.maskers.masker import Masker


class _Recurrent(Layer):
    """Holds a Keras layer, and on a CPU runs its cells in a faster loop."""

    def __init__(self, units: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = units

    def steps_first(self, x: Tensor, training: bool = False) -> Tensor:
        """The faster loop, which takes and gives `(steps, batch, features)`."""
        raise NotImplementedError

    def _as_keras_does(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _lstm(self) -> keras.layers.LSTM:
        return keras.layers.LSTM(self.units, return_sequences=True, **self.child("lstm"))

    def call(self, x: Tensor, training: bool = False) -> Tensor:
        streaming.refuse(self, "A recurrent layer keeps no state from one block to the next.")
        if lowering.converting() or lowering.on_plain_cpu(x):
            return tf.transpose(self.steps_first(tf.transpose(x, (1, 0, 2)), training), (1, 0, 2))
        return self._as_keras_does(x)


@register
class BiLSTM(_Recurrent):
    """An LSTM of `units` in each direction: `(batch, steps, features)` to `(batch, steps, 2 * units)`."""

    def build(self, input_shape: Shape) -> None:
        # Bidirectional copies this layer and drops it. While a model loads, Keras remembers it by its address, and
        # would take the next one at that address for it. So it stays alive, where Keras does not track it.
        self._template = types.SimpleNamespace(layer=self._lstm())
        self.both_ways = keras.layers.Bidirectional(self._template.layer, **self.child("both_ways"))
        self.both_ways.build(input_shape)

    def steps_first(self, x: Tensor, training: bool = False) -> Tensor:
        forward = lstm_loop.run(self.both_ways.forward_layer.cell, x, training)
        backward = lstm_loop.run(self.both_ways.backward_layer.cell, x, training, backwards=True)
        return tf.concat([forward, backward], -1)

    def _as_keras_does(self, x: Tensor) -> Tensor:
        return self.both_ways(x)


@register
class ForwardLSTM(_Recurrent):
    """An LSTM that only runs forwards: `(batch, steps, features)` to `(batch, steps, units)`."""

    def build(self, input_shape: Shape) -> None:
        self.forward_layer = self._lstm()
        self.forward_layer.build(input_shape)

    def steps_first(self, x: Tensor, training: bool = False) -> Tensor:
        return lstm_loop.run(self.forward_layer.cell, x, training)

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
        backward = tf.reverse(_through(self.backward_lstms, tf.reverse(x, [1])), [1])
        return tf.concat([_through(self.lstms, x), backward], -1)

    def _stack(self, kind: type[_Recurrent], name: str) -> list[_Recurrent]:
        return [kind(self.units, **self.child(f"{name}_{number}")) for number in range(self.num_layers)]


def _through(layers: list[_Recurrent], x: Tensor) -> Tensor:
    for layer in layers:
        x = layer(x)
    return x
