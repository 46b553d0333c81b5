"""Wavesplit's residual block."""

from typing import Any

import tensorflow as tf

from kerasep.errors import check_choice
from kerasep.layers.base import Layer, Shape, Tensor, register
from kerasep.layers.blocks.activations import PReLU
from kerasep.layers.blocks.convolutions import DilatedConv
from kerasep.layers.blocks.film import FiLM
from kerasep.layers.blocks.norms import FrameNorm


@register
class ResidualBlock(Layer):
    """`x + norm(prelu(conv(x)))`, with FiLM on the convolution's output if there is a condition.

    Args:
        dilation: Of the convolution.
        kernel_size: Its taps.
        conditioning: `"film"` or `"additive"`. It applies when the block is called with a condition.
        recompute: Whether training keeps only the block's input, and computes the rest again for the gradient.

    Call arguments:
        x: `(batch, frames, features)`.
        condition: `(batch, size)`, or None.

    Example:
        >>> ResidualBlock(dilation=4)(keras.ops.ones((2, 50, 8)), keras.ops.ones((2, 4))).shape
        TensorShape([2, 50, 8])

    Reference: Zeghidour and Grangier, "Wavesplit", 2021.
    """

    def __init__(
        self,
        dilation: int = 1,
        kernel_size: int = 3,
        conditioning: str = "film",
        recompute: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_choice("conditioning", conditioning, ("film", "additive"))
        self.dilation = dilation
        self.kernel_size = kernel_size
        self.conditioning = conditioning
        self.recompute = recompute

    def build(self, x_shape: Shape, condition_shape: Shape | None = None) -> None:
        self.conv = DilatedConv(x_shape[-1], kernel_size=self.kernel_size, dilation=self.dilation, **self.child("conv"))
        self.film = None if condition_shape is None else FiLM(self.conditioning == "additive", **self.child("film"))
        self.activation = PReLU(**self.child("activation"))
        self.norm = FrameNorm(epsilon=1e-5, **self.child("norm"))

    def call(self, x: Tensor, condition: Tensor | None = None, training: bool = False) -> Tensor:
        def residual(x: Tensor, *condition: Tensor) -> Tensor:
            hidden = self.conv(x, training=training)
            if self.film is not None:
                hidden = self.film(hidden, *condition)
            return x + self.norm(self.activation(hidden, training=training))

        inputs = (x,) if condition is None else (x, condition)
        return (
            tf.recompute_grad(residual)(*inputs)
            if training and self.recompute and self.norm.built
            else residual(*inputs)
        )
