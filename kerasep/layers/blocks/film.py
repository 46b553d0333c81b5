"""Feature-wise linear modulation."""

from typing import Any

from keras import ops

from kerasep.layers.base import Layer, register
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.tensors import Shape, Tensor, check_shape


@register
class FiLM(Layer):
    """Scales and shifts each feature by linear projections of a conditioning vector.

    Args:
        additive: Shift only, the ablation of Wavesplit's table X.

    Call arguments:
        x: `(batch, frames, features)`.
        condition: `(batch, size)`.

    Example:
        >>> keras.ops.shape(FiLM()(keras.ops.ones((2, 50, 8)), keras.ops.ones((2, 4))))
        (2, 50, 8)

    Reference: Perez et al., "FiLM: visual reasoning with a general conditioning layer", 2018.
    """

    def __init__(self, additive: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.additive = additive

    def build(self, x_shape: Shape, condition_shape: Shape) -> None:
        self.scale = None if self.additive else Projection(x_shape[-1], **self.child("scale"))
        self.shift = Projection(x_shape[-1], **self.child("shift"))

    def call(self, x: Tensor, condition: Tensor) -> Tensor:
        check_shape("FiLM's input", x, (None, None, None))
        check_shape("FiLM's condition", condition, (1 if condition.shape[0] == 1 else x.shape[0], None))
        if self.scale is not None:
            # Centred on 1, so that a new layer, or a dropped condition, lets the signal through.
            x = x * ops.expand_dims(1 + self.scale(condition), 1)
        return x + ops.expand_dims(self.shift(condition), 1)
