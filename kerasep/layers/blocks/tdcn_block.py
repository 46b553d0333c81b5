"""One residual block of a TDCN."""

from typing import Any

import keras

from kerasep.layers import streaming
from kerasep.layers.base import Layer, register
from kerasep.layers.blocks import chains, recomputing
from kerasep.layers.blocks.activations import Scale, make_activation
from kerasep.layers.blocks.convolutions import DepthwiseConv
from kerasep.layers.blocks.norms import make_norm
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.tensors import Shape, Tensor


@register
class TDCNBlock(Layer):
    """Widens, filters along time, and narrows again. Returns the input plus that residual, and the skip output.

    `future` is the frames that the filter sees ahead, and `scale` the first value of a learned scale on the residual.
    The other arguments are `TDCN`'s.
    """

    def __init__(
        self,
        hidden_size: int,
        skip_size: int = 0,
        kernel_size: int = 3,
        dilation: int = 1,
        future: int | None = None,
        norm: str = "global",
        pre_norm: bool = False,
        activation: str = "prelu",
        use_bias: bool = True,
        scale: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.hidden_size = hidden_size
        self.skip_size = skip_size
        self.kernel_size = kernel_size
        self.dilation = dilation
        self.future = future
        self.norm = norm
        self.pre_norm = pre_norm
        self.activation = activation
        self.use_bias = use_bias
        self.scale = scale

    def build(self, input_shape: Shape) -> None:
        self.input_norm = self._norm("input_norm", self.pre_norm)
        self.widen = Projection(self.hidden_size, self.use_bias, **self.child("widen"))
        self.widen_scale = None if self.scale is None else Scale(**self.child("widen_scale"))
        self.widen_activation = make_activation(self.activation, **self.child("widen_activation"))
        self.widen_norm = self._norm("widen_norm", not self.pre_norm)
        self.conv = DepthwiseConv(
            self.use_bias,
            kernel_size=self.kernel_size,
            dilation=self.dilation,
            future=self.future,
            **self.child("conv"),
        )
        self.conv_activation = make_activation(self.activation, **self.child("conv_activation"))
        self.conv_norm = self._norm("conv_norm", not self.pre_norm)
        self.residual = Projection(input_shape[-1], self.use_bias, **self.child("residual"))
        self.residual_scale = None if self.scale is None else Scale(self.scale, **self.child("residual_scale"))
        self.skip = Projection(self.skip_size, self.use_bias, **self.child("skip")) if self.skip_size else None

    def _norm(self, name: str, wanted: bool) -> keras.layers.Layer | None:
        return make_norm(self.norm, **self.child(name)) if wanted else None

    def call(self, x: Tensor, training: bool = False, recompute: bool = False) -> tuple[Tensor, Tensor | None]:
        if recompute and recomputing.possible(self, training):
            return recomputing.through(self, x)
        lag = streaming.lag()
        hidden = _through(x, self.input_norm, self.widen, self.widen_scale)
        hidden = self.conv(chains.activated(hidden, self.widen_activation, self.widen_norm, training))
        projections = [self.residual, self.skip] if self.skip else [self.residual]
        residual, *skip = chains.projected(hidden, self.conv_activation, self.conv_norm, projections, training)
        return streaming.catch_up(x, lag) + _through(residual, self.residual_scale), skip[0] if skip else None


def _through(x: Tensor, *layers: keras.layers.Layer | None) -> Tensor:
    for layer in layers:
        if layer is not None:
            x = layer(x)
    return x
