"""The time-dilated convolutional network: Conv-TasNet's masker, and TDCN++."""

from typing import Any

from kerasep.errors import SettingError
from kerasep.layers import streaming
from kerasep.layers.base import register
from kerasep.layers.blocks import chains
from kerasep.layers.blocks.activations import make_activation
from kerasep.layers.blocks.norms import CAUSAL_NORMS, make_norm
from kerasep.layers.blocks.projection import Projection
from kerasep.layers.blocks.tdcn_block import TDCNBlock
from kerasep.layers.maskers.masker import Context, Masker
from kerasep.layers.tensors import Shape, Tensor


@register
class TDCN(Masker):
    """Repeats of residual blocks whose dilation doubles from block to block. The defaults are Conv-TasNet's.

    Args:
        num_repeats: The number of repeats.
        num_blocks: The blocks in a repeat.
        bottleneck_size: The width between blocks; None keeps the input's width.
        hidden_size: The width inside a block.
        skip_size: The width of the skip path that the head reads; with 0 the head reads the last block.
        kernel_size: The taps of each filter.
        norm: `"global"`, `"local"`, `"channel"`, `"feature"` (a `ChannelNorm` with a gain and a bias for each
            feature), `"batch"`, `"recent"`, `"cumulative"` or `"frame"`. By default global, or frame in a stream.
        input_norm: The norm of the input features, if it is not `norm`. With neither given, it is recent in a stream.
        pre_norm: One norm at each block's narrow input instead of two inside it, which is much cheaper.
        activation: `"prelu"` or `"relu"`.
        head_activation: Whether the activation also comes before the head.
        causal: Whether the masker looks only at the past, and at `lookahead` frames of the future.
        lookahead: Frames of the future for a fixed-lag masker. Any above 0 implies `causal`.
        long_skips: TDCN++: each repeat's input also feeds all later repeats' inputs.
        scale_decay: TDCN++: learned scales after a block's projections, the second starting at this to the power of
            the block's number.
        recompute: Whether training keeps only each block's input, and computes the rest again for the gradient.
        **kwargs: `Masker`'s arguments.

    Example:
        >>> keras.ops.shape(TDCN(num_repeats=1, num_blocks=2)(keras.ops.ones((1, 50, 64))))
        (1, 2, 50, 64)

    References: Luo and Mesgarani, "Conv-TasNet", 2019. Kavalerov et al., "Universal sound separation", 2019.
    """

    def __init__(
        self,
        num_repeats: int = 3,
        num_blocks: int = 8,
        bottleneck_size: int | None = 128,
        hidden_size: int = 512,
        skip_size: int = 128,
        kernel_size: int = 3,
        norm: str | None = None,
        input_norm: str | None = None,
        pre_norm: bool = False,
        activation: str = "prelu",
        head_activation: bool = True,
        causal: bool = False,
        lookahead: int = 0,
        long_skips: bool = False,
        scale_decay: float | None = None,
        recompute: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if min(num_repeats, num_blocks, hidden_size, kernel_size) < 1 or min(skip_size, lookahead) < 0:
            raise SettingError("TDCN's counts and sizes must be positive.")
        self.num_repeats = num_repeats
        self.num_blocks = num_blocks
        self.bottleneck_size = bottleneck_size
        self.hidden_size = hidden_size
        self.skip_size = skip_size
        self.kernel_size = kernel_size
        self.causal = causal or lookahead > 0
        self.lookahead = lookahead
        self.norm = norm or ("frame" if self.causal else "global")
        self.input_norm = input_norm or norm or ("recent" if self.causal else "global")
        self.pre_norm = pre_norm
        self.activation = activation
        self.head_activation = head_activation
        self.long_skips = long_skips
        self.scale_decay = scale_decay
        self.recompute = recompute

    @property
    def streamable(self) -> bool:
        return self.causal and self.norm in CAUSAL_NORMS and self.input_norm in CAUSAL_NORMS

    def context(self) -> Context:
        future = sum(future for _, future in self._dilations_and_futures())
        return self.num_repeats * (self.kernel_size - 1) * (2**self.num_blocks - 1) - future, future

    def _dilations_and_futures(self) -> list[tuple[int, int]]:
        """In a fixed-lag masker, the blocks are centred for as long as the lookahead lasts."""
        plan = []
        left = self.lookahead
        for block in range(self.num_repeats * self.num_blocks):
            dilation = 2 ** (block % self.num_blocks)
            future = (self.kernel_size - 1) * dilation // 2
            if self.causal:
                future = future if future <= left else 0
                left -= future
            plan.append((dilation, future))
        return plan

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        width = self.bottleneck_size or input_shape[-1]
        self.feature_norm = make_norm(self.input_norm, **self.child("feature_norm"))
        self.bottleneck = Projection(width, self.use_bias, **self.child("bottleneck"))
        self.blocks = [
            TDCNBlock(
                self.hidden_size,
                self.skip_size,
                self.kernel_size,
                dilation,
                future,
                self.norm,
                self.pre_norm,
                self.activation,
                self.use_bias,
                scale=None if self.scale_decay is None else self.scale_decay**number,
                **self.child(f"block_{number}"),
            )
            for number, (dilation, future) in enumerate(self._dilations_and_futures())
        ]
        self.links = [
            Projection(width, self.use_bias, **self.child(f"link_{earlier}_{later}"))
            for later in range(self.num_repeats if self.long_skips else 0)
            for earlier in range(later)
        ]
        self.output_layers = [
            *([make_norm(self.norm, **self.child("output_norm"))] if self.pre_norm else []),
            *([make_activation(self.activation, **self.child("output_activation"))] if self.head_activation else []),
        ]

    def hidden(self, features: Tensor) -> Tensor:
        x = chains.normed_projection(features, self.feature_norm, self.bottleneck)
        links = iter(self.links)
        repeat_inputs: list[tuple[Tensor, int]] = []
        skips = None
        for number, block in enumerate(self.blocks):
            lag = streaming.lag()
            if self.long_skips and number % self.num_blocks == 0:
                for earlier, its_lag in repeat_inputs:
                    x = x + streaming.catch_up(next(links)(earlier), its_lag)
                repeat_inputs.append((x, lag))
            x, skip = block(x, recompute=self.recompute)
            skips = skip if skips is None else streaming.catch_up(skips, lag) + skip
        x = x if skips is None else skips
        for layer in self.output_layers:
            x = layer(x)
        return x
