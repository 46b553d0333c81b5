"""What the systems that put a masker on a basis share."""

from typing import Any

import keras

from kerasep.errors import SettingError
from kerasep.layers.base import Tensor
from kerasep.layers.bases.basis import Basis
from kerasep.layers.maskers.masker import Masker
from kerasep.layers.signals import level
from kerasep.models.base import SeparationModel


class BasisModel(SeparationModel):
    """A separator whose `masker` reads the features of its `basis`."""

    def __init__(self, basis: Basis, masker: Masker, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        for name, part, kind in (("basis", basis, Basis), ("masker", masker, Masker)):
            if not isinstance(part, kind):
                raise SettingError(f"{type(self).__name__}.{name} must be a {kind.__name__}, not {part!r}.")
        self.basis = basis
        self.masker = masker
        self.num_features = basis.features(basis(keras.ops.ones((1, basis.window_length, self.channels)))).shape[-1]

    @property
    def streamable(self) -> bool:
        return self.basis.streamable and self.masker.streamable

    def context(self) -> tuple[int, int] | None:
        spans = [masker.context() for masker in self._maskers()]
        if None in spans:
            return None
        past, future = (sum(frames) * self.basis.hop_length for frames in zip(*spans, strict=True))
        return past + self.basis.window_length - 1, future + self.basis.window_length - 1

    def features(self, coefficients: Tensor) -> Tensor:
        """What the masker reads."""
        return self.basis.features(self.levelled(coefficients))

    def levelled(self, coefficients: Tensor) -> Tensor:
        """A model that streams cannot know the whole signal's level, and divides by the level so far."""
        if not (self.streamable and self.normalize):
            return coefficients
        return coefficients / (level.running_level_of(coefficients) / self.basis.running_level)

    def _maskers(self) -> list[Any]:
        """The networks that a signal passes through, one after another."""
        return [self.masker]

    def _size(self, masker: Masker, num_masks: int, num_bins: int) -> None:
        if masker.built and (masker.num_masks, masker.num_bins) != (num_masks, num_bins):
            raise SettingError(f"The masker {masker.name!r} was already built for other sizes. Pass a new one.")
        masker.num_masks, masker.num_bins = num_masks, num_bins
