"""Permutation invariant training as a Keras loss."""

from collections.abc import Callable
from typing import Any, Self

import keras
from keras import ops

from kerasep.errors import ModelError, SettingError
from kerasep.layers.forms import replaceable
from kerasep.layers.tensors import Tensor, fits, has_rank, with_shape
from kerasep.losses.assignments import Assignment, Progress
from kerasep.losses.hand_over import get_assignment
from kerasep.losses.signal import SignalLoss, get_signal_loss

_NOT_GIVEN: Any = object()


class AssignmentState(keras.layers.Layer):
    """An assignment's step count and weights, as a layer so that a model can train and checkpoint them."""

    def __init__(self, assignment: Assignment, num_sources: int) -> None:
        super().__init__(name="assignment_state", dtype="float32")
        self.num_sources = num_sources
        self.encoder = assignment.make_encoder(num_sources)
        self.step = self.add_weight(
            shape=(), initializer="zeros", dtype="int", trainable=False, aggregation="only_first_replica", name="step"
        )
        self.built = True


@keras.saving.register_keras_serializable(package="kerasep")
class PIT(keras.losses.Loss):
    """The mean of a signal loss over sources and batch, whatever order the estimates come in.

    Both arguments of a call are `(batch, sources, samples[, channels])`. It computes in float32 under any policy.

    Args:
        signal_loss: "si_sdr", "snr", "spectral_snr", "clipped_sdr", "mae", "mse", an object such as
            `SNR(cap_db=20.0)`, or any `function(references, estimates)` that reduces the last axis. It gets
            `(batch, sources, values)`, with a source's channels end to end.
        assignment: "hungarian", "exhaustive", "fixed", "sinkhorn", "probabilistic", "attention", or an object such
            as `HandOver("attention", "sinkhorn", epoch=20)`.
        steps_per_epoch: The training steps that make one epoch of the assignment's schedule.

    Example:
        >>> sources = keras.ops.array([[[1.0, 2.0], [3.0, 4.0]]])
        >>> float(PIT("mae", assignment="hungarian")(sources, keras.ops.flip(sources, 1)))
        0.0
    """

    def __init__(
        self,
        signal_loss: str | SignalLoss | Callable[[Tensor, Tensor], Tensor] = "si_sdr",
        assignment: str | Assignment = "hungarian",
        steps_per_epoch: int = 1000,
        reduction: str | None = "sum_over_batch_size",
        name: str = "pit",
    ) -> None:
        super().__init__(name=name, reduction=reduction, dtype="float32")
        if steps_per_epoch < 1:
            raise SettingError(f"PIT.steps_per_epoch must be at least 1, not {steps_per_epoch!r}.")
        self.signal_loss = get_signal_loss(signal_loss)
        self.assignment = get_assignment(assignment)
        self.steps_per_epoch = steps_per_epoch
        self._state: AssignmentState | None = None
        self._adopted = False

    def adopt(self, num_sources: int) -> keras.layers.Layer | None:
        """Returns the layer that holds this loss's weights and step count, or `None` if it has neither.

        The caller undertakes to train that layer's weights, and to call `advance` after each step.
        """
        state = self._state_for(num_sources)
        self._adopted = True
        return state

    def advance(self) -> None:
        """Moves the schedules on by one training step."""
        if self._state is not None:
            self._state.step.assign_add(1)

    def attention_matrix(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        """AttentionPIT's present weights, `(batch, estimates, references)`. Each column sums to 1."""
        references, estimates = as_sources(y_true, y_pred)
        state = self._state_for(references.shape[1])
        if state is None or state.encoder is None:
            raise SettingError('This loss has no attention matrix. Use assignment="attention".')
        return state.encoder(references, estimates)

    def __call__(self, y_true: Tensor, y_pred: Tensor, sample_weight: Any = _NOT_GIVEN) -> Tensor:
        if sample_weight is _NOT_GIVEN:
            return super().__call__(y_true, y_pred)
        # Keras tells a loss nothing about its caller, but a compiled one always gets tensors and weights, if only None.
        if self.assignment.has_state and not self._adopted and ops.is_tensor(y_pred):
            raise ModelError(
                f"The {type(self.assignment).__name__} assignment has weights or a schedule, which a plain Keras model "
                "would never update. Compile kerasep.models.Wrapped(network, sample_rate=..., num_sources=...) "
                "instead, or call adopt() in a loop of your own."
            )
        return super().__call__(y_true, y_pred, sample_weight)

    def call(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        references, estimates = as_sources(y_true, y_pred)
        state = self._state_for(references.shape[1])
        if state is None:
            progress = Progress(ops.zeros(()), None)
        else:
            progress = Progress(
                ops.cast(ops.convert_to_tensor(state.step) // self.steps_per_epoch, "float32"), state.encoder
            )
        return self.assignment.loss(self.signal_loss, references, estimates, progress)

    def get_config(self) -> dict[str, Any]:
        return {
            "signal_loss": keras.saving.serialize_keras_object(self.signal_loss),
            "assignment": keras.saving.serialize_keras_object(self.assignment),
            "steps_per_epoch": self.steps_per_epoch,
            "reduction": self.reduction,
            "name": self.name,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**{name: keras.saving.deserialize_keras_object(value) for name, value in config.items()})

    def _state_for(self, num_sources: int) -> AssignmentState | None:
        self.assignment.check(num_sources)
        if self._state is None and self.assignment.has_state:
            self._state = new_state(self.assignment, num_sources)
        if self._state is not None and self._state.encoder is not None and self._state.num_sources != num_sources:
            raise SettingError(
                f"This loss has weights for {self._state.num_sources} sources, not {num_sources}. Make a new PIT."
            )
        return self._state


@replaceable
def new_state(assignment: Assignment, num_sources: int) -> AssignmentState:
    return AssignmentState(assignment, num_sources)


def as_sources(y_true: Tensor, y_pred: Tensor) -> tuple[Tensor, Tensor]:
    """Returns both as float32, each with all that is known of their common shape."""
    pair = [ops.cast(each, "float32") for each in (y_true, y_pred)]
    shapes = [tuple(each.shape) for each in pair if has_rank(each)]
    if shapes and fits(shapes[0], shapes[-1]):
        shape = tuple(other if size is None else size for size, other in zip(shapes[0], shapes[-1], strict=True))
        if len(shape) in (3, 4) and all(isinstance(size, int) for size in (shape[1], *shape[3:])):
            return with_shape(pair[0], shape), with_shape(pair[1], shape)
    raise SettingError(
        "References and estimates must both be (batch, sources, samples[, channels]) with a fixed number of sources "
        f"and channels, not {' and '.join(map(str, shapes)) or 'of unknown shapes'}."
    )
