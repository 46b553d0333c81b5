"""Ways to decide which estimate answers for which reference."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import keras
import tensorflow as tf

from kerasep.errors import SettingError
from kerasep.losses import matching
from kerasep.losses.settings import Settings
from kerasep.losses.signal import SignalLoss

_MOST_FACTORIAL_SOURCES = 8


class Progress(NamedTuple):
    """What training has made of an assignment so far."""

    epoch: tf.Tensor
    encoder: keras.layers.Layer | None


class Assignment(Settings, abc.ABC):
    """Turns a signal loss and two unordered sets of signals into one loss an example.

    A subclass computes `loss`, and keeps each argument in an attribute of the same name. One that follows a schedule
    sets `has_state = True`, and is then told the epoch.
    """

    has_state: ClassVar[bool] = False

    def check(self, num_sources: int) -> None:
        """Raises `SettingError` if there are too many sources for this assignment."""

    def make_encoder(self, num_sources: int) -> keras.layers.Layer | None:
        """A built layer with the weights that this assignment trains, if it has any."""
        return None

    @abc.abstractmethod
    def loss(self, error: SignalLoss, references: tf.Tensor, estimates: tf.Tensor, progress: Progress) -> tf.Tensor:
        """The mean error over the sources: `(batch,)`.

        Args:
            error: The `SignalLoss`.
            references, estimates: `(batch, sources, samples[, channels])`.
            progress: Its `epoch` is a float32 scalar, which stays 0 unless `has_state` is set.
        """


@keras.saving.register_keras_serializable(package="kerasep")
@dataclasses.dataclass(frozen=True)
class Fixed(Assignment):
    """Keeps the given order, for sources that have names.

    Args:
        weights: How much each source counts in the mean. By default all count alike.
    """

    weights: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.weights is None:
            return
        numbers = isinstance(self.weights, Sequence) and all(isinstance(one, int | float) for one in self.weights)
        if not (numbers and all(0 <= one < math.inf for one in self.weights) and any(self.weights)):
            raise SettingError(f"Fixed.weights must list numbers from 0 up, and not only zeros: not {self.weights!r}.")

    def check(self, num_sources: int) -> None:
        if self.weights is not None and len(self.weights) != num_sources:
            raise SettingError(f"Fixed.weights has {len(self.weights)} values, and there are {num_sources} sources.")

    def loss(self, error: SignalLoss, references: tf.Tensor, estimates: tf.Tensor, progress: Progress) -> tf.Tensor:
        losses = error.paired(references, estimates)
        if self.weights is None:
            return tf.reduce_mean(losses, axis=1)
        return tf.reduce_sum(losses * [weight / sum(self.weights) for weight in self.weights], axis=1)


@keras.saving.register_keras_serializable(package="kerasep")
@dataclasses.dataclass(frozen=True)
class Hungarian(Assignment):
    """The best permutation, in cubic time.

    Reference: Dovrat et al., "Many-speakers single channel speech separation with optimal permutation training", 2021.
    """

    def loss(self, error: SignalLoss, references: tf.Tensor, estimates: tf.Tensor, progress: Progress) -> tf.Tensor:
        order = matching.match(error.pairwise(references, tf.stop_gradient(estimates)))
        return _loss_in_order(error, references, estimates, order)


@dataclasses.dataclass(frozen=True)
class _Factorial(Assignment):
    def check(self, num_sources: int) -> None:
        if num_sources > _MOST_FACTORIAL_SOURCES:
            raise SettingError(
                f'The "{type(self).__name__.lower()}" assignment tries every permutation, so it takes at most '
                f'{_MOST_FACTORIAL_SOURCES} sources, not {num_sources}. Use assignment="hungarian".'
            )


@keras.saving.register_keras_serializable(package="kerasep")
@dataclasses.dataclass(frozen=True)
class Exhaustive(_Factorial):
    """The best permutation, by trying them all.

    Reference: Kolbæk et al., "Multitalker speech separation with utterance-level permutation invariant training", 2017.
    """

    def loss(self, error: SignalLoss, references: tf.Tensor, estimates: tf.Tensor, progress: Progress) -> tf.Tensor:
        order = matching.match_by_enumeration(error.pairwise(references, tf.stop_gradient(estimates)))
        return _loss_in_order(error, references, estimates, order)


@keras.saving.register_keras_serializable(package="kerasep")
@dataclasses.dataclass(frozen=True)
class Probabilistic(_Factorial):
    """ProbPIT: a soft minimum over all permutations, `-gamma * logsumexp(-loss / gamma)`.

    Reference: Yousefi et al., "Probabilistic permutation invariant training for speech separation", 2019.
    """

    gamma: float = 1.0

    def __post_init__(self) -> None:
        self._require_positive("gamma")

    def loss(self, error: SignalLoss, references: tf.Tensor, estimates: tf.Tensor, progress: Progress) -> tf.Tensor:
        losses = matching.permutation_costs(error.pairwise(references, estimates))
        return -self.gamma * tf.reduce_logsumexp(-losses / self.gamma, axis=1)


@keras.saving.register_keras_serializable(package="kerasep")
@dataclasses.dataclass(frozen=True)
class Sinkhorn(Assignment):
    """SinkPIT: weighs all pairs by a doubly stochastic matrix, which hardens into a permutation as beta grows.

    Args:
        beta, beta_growth, max_beta: The inverse temperature is `min(beta * beta_growth ** epoch, max_beta)`.
        iterations: How often both the columns and the rows are normalised.

    Reference: Tachibana, "Towards listening to 10 people simultaneously", 2021.
    """

    has_state: ClassVar[bool] = True

    beta: float = 1.0
    beta_growth: float = 1.02
    max_beta: float = 10.0
    iterations: int = 100

    def __post_init__(self) -> None:
        self._require_positive("beta", "beta_growth", "max_beta", "iterations")

    def loss(self, error: SignalLoss, references: tf.Tensor, estimates: tf.Tensor, progress: Progress) -> tf.Tensor:
        beta = tf.minimum(self.beta * float(self.beta_growth) ** progress.epoch, self.max_beta)
        errors = error.pairwise(references, estimates)
        log_weights = self._balance(-beta * errors)
        return tf.reduce_sum((errors + log_weights / beta) * tf.exp(log_weights), axis=(1, 2)) / errors.shape[1]

    def _balance(self, log_weights: tf.Tensor) -> tf.Tensor:
        def normalise(log_weights: tf.Tensor) -> tuple[tf.Tensor]:
            by_estimate = tf.nn.log_softmax(tf.transpose(log_weights, (0, 2, 1)))
            return (tf.nn.log_softmax(tf.transpose(by_estimate, (0, 2, 1))),)

        return tf.while_loop(lambda _: True, normalise, (log_weights,), maximum_iterations=self.iterations)[0]


def _loss_in_order(error: SignalLoss, references: tf.Tensor, estimates: tf.Tensor, order: tf.Tensor) -> tf.Tensor:
    # The references move, not the estimates, so that no gradient passes through the gather.
    matched = tf.ensure_shape(tf.gather(references, order, batch_dims=1), references.shape)
    return tf.reduce_mean(error.paired(matched, estimates), axis=1)
