"""Permutation invariant training as a Keras loss."""

from collections.abc import Callable
from typing import Any, Self

import keras
import tensorflow as tf

from kerasep.errors import ModelError, SettingError
from kerasep.losses.assignments import Assignment, Progress
from kerasep.losses.hand_over import get_assignment
from kerasep.losses.signal import SignalLoss, get_signal_loss


class AssignmentState(keras.layers.Layer):
    """An assignment's step count and weights, as a layer so that a model can train and checkpoint them."""

    def __init__(self, assignment: Assignment, num_sources: int) -> None:
        super().__init__(name="assignment_state", dtype="float32")
        self.num_sources = num_sources
        self.encoder = assignment.make_encoder(num_sources)
        self.step = self.add_weight(
            shape=(), initializer="zeros", dtype="int64", trainable=False, aggregation="only_first_replica", name="step"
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
        >>> float(PIT("mae", assignment="hungarian")(sources, sources[:, ::-1]))
        0.0
    """

    def __init__(
        self,
        signal_loss: str | SignalLoss | Callable[[tf.Tensor, tf.Tensor], tf.Tensor] = "si_sdr",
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

    def attention_matrix(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        """AttentionPIT's present weights, `(batch, estimates, references)`. Each column sums to 1."""
        references, estimates = as_sources(y_true, y_pred)
        state = self._state_for(references.shape[1])
        if state is None or state.encoder is None:
            raise SettingError('This loss has no attention matrix. Use assignment="attention".')
        return state.encoder(references, estimates)

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        references, estimates = as_sources(y_true, y_pred)
        state = self._state_for(references.shape[1])
        if state is None:
            progress = Progress(tf.zeros(()), None)
        else:
            self._refuse_plain_model()
            progress = Progress(tf.cast(state.step // self.steps_per_epoch, tf.float32), state.encoder)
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
            with tf.init_scope():
                self._state = AssignmentState(self.assignment, num_sources)
        if self._state is not None and self._state.encoder is not None and self._state.num_sources != num_sources:
            raise SettingError(
                f"This loss has weights for {self._state.num_sources} sources, not {num_sources}. Make a new PIT."
            )
        return self._state

    def _refuse_plain_model(self) -> None:
        # Keras tells a loss nothing about its caller, but runs a compiled loss under this name scope.
        if not self._adopted and "compile_loss" in tf.get_current_name_scope():
            raise ModelError(
                f"The {type(self.assignment).__name__} assignment has weights or a schedule, which a plain Keras model "
                "would never update. Compile kerasep.models.Wrapped(network, sample_rate=..., num_sources=...) instead."
            )


def as_sources(y_true: tf.Tensor, y_pred: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns both as float32, each with all that is known of their common shape."""
    references, estimates = tf.cast(y_true, tf.float32), tf.cast(y_pred, tf.float32)
    if references.shape.is_compatible_with(estimates.shape):
        shape = references.shape.merge_with(estimates.shape)
        if shape.rank in (3, 4) and None not in (shape[1], *shape[3:]):
            return tf.ensure_shape(references, shape), tf.ensure_shape(estimates, shape)
    raise SettingError(
        "References and estimates must both be (batch, sources, samples[, channels]) with a fixed number of sources "
        f"and channels, not {references.shape} and {estimates.shape}."
    )
