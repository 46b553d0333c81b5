"""A user's own network as a kerasep model."""

from typing import Any

import keras
from keras import ops

from kerasep.errors import SettingError
from kerasep.layers.base import register
from kerasep.layers.tensors import Tensor
from kerasep.models.base import SeparationModel


@register
class Wrapped(SeparationModel):
    """Gives any Keras network kerasep's training step, level handling, metadata and export.

    Losses that hold weights or a schedule need this, since Keras itself would leave them untouched.

    Args:
        network: Maps `(batch, samples[, channels])` to `(batch, sources, samples[, channels])`.
        **kwargs: `SeparationModel`'s arguments.

    Example:
        >>> parts = [keras.layers.Reshape((-1, 1)), keras.layers.Dense(2), keras.layers.Permute((2, 1))]
        >>> model = Wrapped(keras.Sequential(parts), sample_rate=8000, num_sources=2)
        >>> model.compile("adam", kerasep.losses.PIT("si_sdr", assignment="attention"))
    """

    def __init__(self, network: keras.layers.Layer, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.network = network
        self._fixed_length = network.inputs[0].shape[1] if network.built and hasattr(network, "inputs") else None
        samples = self._fixed_length or 1024
        shape = network(keras.ops.ones((1, *self.signal_shape(samples)))).shape
        if tuple(shape) != (1, self.num_sources, *self.signal_shape(samples)):
            raise SettingError(
                f"The network gave shape {tuple(shape)} for {samples} samples, but num_sources={self.num_sources} and "
                f"channels={self.channels} call for {(1, self.num_sources, *self.signal_shape(samples))}."
            )
        self._build_now(samples)

    def separate(self, mixture: Tensor, training: bool) -> Tensor:
        sources = self.network(ops.squeeze(mixture, -1) if self.channels == 1 else mixture)
        return self.with_channels(ops.cast(sources, "float32"))
