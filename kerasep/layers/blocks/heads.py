"""The layout in which attention treats its heads as a batch."""

from keras import ops

from kerasep.layers.tensors import Tensor, reshape, shape_of


def split_heads(x: Tensor, num_heads: int) -> Tensor:
    """`(batch, steps, width)` to `(batch, heads, steps, width / heads)`."""
    batch, steps, width = shape_of(x)
    return ops.transpose(reshape(x, [batch, steps, num_heads, width // num_heads]), (0, 2, 1, 3))


def join_heads(x: Tensor, like: Tensor) -> Tensor:
    """The inverse of `split_heads(like)`."""
    return reshape(ops.transpose(x, (0, 2, 1, 3)), shape_of(like))
