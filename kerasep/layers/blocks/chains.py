"""Runs of a norm and its neighbours. Some runtimes have a quicker form of the whole run than of its layers."""

from collections.abc import Sequence

import keras

from kerasep.layers.blocks.projection import Projection
from kerasep.layers.forms import replaceable
from kerasep.layers.tensors import Tensor


@replaceable
def activated(x: Tensor, activation: keras.Layer, norm: keras.Layer | None, training: bool) -> Tensor:
    return norm(activation(x)) if norm else activation(x)


@replaceable
def projected(
    x: Tensor, activation: keras.Layer, norm: keras.Layer | None, projections: Sequence[Projection], training: bool
) -> list[Tensor]:
    x = activated(x, activation, norm, training)
    return [projection(x) for projection in projections]


@replaceable
def normed_projection(x: Tensor, norm: keras.Layer, projection: Projection) -> Tensor:
    return projection(norm(x))
