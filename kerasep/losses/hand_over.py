"""Assignments by name, and the one that changes from one to another during training."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar

import keras
from keras import ops

from kerasep.errors import SettingError
from kerasep.layers.forms import replaceable
from kerasep.layers.tensors import Tensor
from kerasep.losses.assignments import Assignment, Exhaustive, Fixed, Hungarian, Probabilistic, Progress, Sinkhorn
from kerasep.losses.attention import Attention
from kerasep.losses.settings import resolve
from kerasep.losses.signal import SignalLoss

_BY_NAME = {
    "fixed": Fixed,
    "exhaustive": Exhaustive,
    "hungarian": Hungarian,
    "sinkhorn": Sinkhorn,
    "probabilistic": Probabilistic,
    "attention": Attention,
}


def get_assignment(assignment: str | Assignment) -> Assignment:
    """Returns the assignment of that name, or the object itself."""
    return resolve("assignment", assignment, Assignment, _BY_NAME)


@keras.saving.register_keras_serializable(package="kerasep")
@dataclasses.dataclass(frozen=True)
class HandOver(Assignment):
    """Uses `first` for the first `epoch` epochs and `then` afterwards. Schedules count from the start of training.

    Reference: Kameoka et al., "AttentionPIT", 2022, where attention hands over after 20 epochs.
    """

    has_state: ClassVar[bool] = True

    first: str | Assignment = "attention"
    then: str | Assignment = "hungarian"
    epoch: int = 20

    def __post_init__(self) -> None:
        self._stages()
        if self.epoch < 0:
            raise SettingError(f"HandOver.epoch must be at least 0, not {self.epoch!r}.")

    def check(self, num_sources: int) -> None:
        for stage in self._stages():
            stage.check(num_sources)

    def make_encoder(self, num_sources: int) -> keras.layers.Layer | None:
        first, then = self._stages()
        return first.make_encoder(num_sources) or then.make_encoder(num_sources)

    def loss(self, error: SignalLoss, references: Tensor, estimates: Tensor, progress: Progress) -> Tensor:
        first, then = (
            functools.partial(stage.loss, error, references, estimates, progress) for stage in self._stages()
        )
        return either(progress.epoch < self.epoch, first, then)

    def _stages(self) -> tuple[Assignment, Assignment]:
        return get_assignment(self.first), get_assignment(self.then)


@replaceable
def either(condition: Tensor, first: Callable[[], Tensor], second: Callable[[], Tensor]) -> Tensor:
    return ops.cond(condition, first, second)
