"""The interface of a masker."""

from typing import Any

import keras
from keras import ops

from kerasep.errors import check_choice
from kerasep.layers.base import Layer
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.tensors import Shape, Tensor, reshape, shape_of

Context = tuple[int, int]


class Masker(Layer):
    """Maps features `(batch, frames, features)` to masks `(batch, num_masks, frames, num_bins)`.

    A subclass builds its layers in `build` and computes `hidden`; the head that makes masks of that is shared. A model
    sets `num_masks` and `num_bins` before it builds its masker. Clustering models read the masks as embeddings.

    Args:
        num_masks: The number of masks.
        num_bins: The values in one frame of a mask; by default, as many as there are features.
        mask_activation: `"sigmoid"`, `"relu"`, `"tanh"`, `"softmax"` (over the masks), `"bin_softmax"` (over a
            frame's bins) or `"linear"`.
        use_bias: Whether projections and convolutions have biases.
    """

    def __init__(
        self,
        num_masks: int = 2,
        num_bins: int | None = None,
        mask_activation: str = "sigmoid",
        use_bias: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_choice(
            "mask_activation", mask_activation, ("sigmoid", "relu", "tanh", "softmax", "bin_softmax", "linear")
        )
        self.num_masks = num_masks
        self.num_bins: Any = num_bins
        self.mask_activation = mask_activation
        self.use_bias = use_bias

    @property
    def streamable(self) -> bool:
        """Whether a frame's masks depend on a bounded part of the future."""
        return False

    def context(self) -> Context | None:
        """The frames of the past and the future that the convolutions span, or None for a recurrent masker."""
        return None

    def build(self, input_shape: Shape) -> None:
        self.num_bins = self.num_bins or input_shape[-1]
        self.head: Any = self.make_head()

    def make_head(self) -> keras.layers.Layer | None:
        return Projection(self.num_masks * self.num_bins, self.use_bias, **self.child("head"))

    def hidden(self, features: Tensor) -> Tensor:
        """The network up to its head: `(batch, frames, width)`."""
        raise NotImplementedError

    def call(self, features: Tensor, with_head: bool = True, training: bool = False) -> Tensor:
        hidden = self.hidden(features)
        return self.masks(hidden, training) if with_head else hidden

    def masks(self, hidden: Tensor, training: bool = False) -> Tensor:
        logits = self.logits(hidden, training)
        if self.mask_activation in ("softmax", "bin_softmax"):
            return ops.softmax(logits, axis=1 if self.mask_activation == "softmax" else -1)
        return keras.activations.get(self.mask_activation)(logits)

    def logits(self, hidden: Tensor, training: bool) -> Tensor:
        return split_masks(self.head(hidden, training=training), self.num_masks)


def split_masks(x: Tensor, num_masks: int) -> Tensor:
    """Turns `(batch, frames, num_masks * bins)` into `(batch, num_masks, frames, bins)`."""
    batch, frames, width = shape_of(x)
    return ops.transpose(reshape(x, [batch, frames, num_masks, width // num_masks]), (0, 2, 1, 3))
