"""Wavesplit's residual block."""

from typing import Any

from kerasep.errors import check_choice
from kerasep.layers.base import Layer, register
from kerasep.layers.blocks import recomputing
from kerasep.layers.blocks.activations import PReLU
from kerasep.layers.blocks.convolutions import DilatedConv
from kerasep.layers.blocks.film import FiLM
from kerasep.layers.blocks.norms import FrameNorm
from kerasep.layers.tensors import Shape, Tensor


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
        >>> keras.ops.shape(ResidualBlock(dilation=4)(keras.ops.ones((2, 50, 8)), keras.ops.ones((2, 4))))
        (2, 50, 8)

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
        inputs = (x,) if condition is None else (x, condition)
        if self.recompute and self.norm.built and recomputing.possible(self, training):
            return recomputing.through(self._with_residual, *inputs)
        return self._with_residual(*inputs, training=training)

    def _with_residual(self, x: Tensor, *condition: Tensor, training: bool) -> Tensor:
        hidden = self.conv(x, training=training)
        if self.film is not None:
            hidden = self.film(hidden, *condition, training=training)
        return x + self.norm(self.activation(hidden, training=training))
