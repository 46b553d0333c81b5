"""Ways to decide which estimate answers for which reference."""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import keras
from keras import ops

from kerasep.errors import SettingError
from kerasep.layers.forms import replaceable
from kerasep.layers.tensors import Tensor, constant, rows_at, with_shape
from kerasep.losses import matching
from kerasep.losses.settings import Settings
from kerasep.losses.signal import SignalLoss

_MOST_FACTORIAL_SOURCES = 8


class Progress(NamedTuple):
    """What training has made of an assignment so far."""

    epoch: Tensor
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
    def loss(self, error: SignalLoss, references: Tensor, estimates: Tensor, progress: Progress) -> Tensor:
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

    def loss(self, error: SignalLoss, references: Tensor, estimates: Tensor, progress: Progress) -> Tensor:
        losses = error.paired(references, estimates)
        if self.weights is None:
            return ops.mean(losses, axis=1)
        return ops.sum(losses * constant([weight / sum(self.weights) for weight in self.weights]), axis=1)


@keras.saving.register_keras_serializable(package="kerasep")
@dataclasses.dataclass(frozen=True)
class Hungarian(Assignment):
    """The best permutation, in cubic time.

    Reference: Dovrat et al., "Many-speakers single channel speech separation with optimal permutation training", 2021.
    """

    def loss(self, error: SignalLoss, references: Tensor, estimates: Tensor, progress: Progress) -> Tensor:
        order = matching.match(error.pairwise(references, ops.stop_gradient(estimates)))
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

    def loss(self, error: SignalLoss, references: Tensor, estimates: Tensor, progress: Progress) -> Tensor:
        order = matching.match_by_enumeration(error.pairwise(references, ops.stop_gradient(estimates)))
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

    def loss(self, error: SignalLoss, references: Tensor, estimates: Tensor, progress: Progress) -> Tensor:
        losses = matching.permutation_costs(error.pairwise(references, estimates))
        return -self.gamma * ops.logsumexp(-losses / self.gamma, axis=1)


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

    def loss(self, error: SignalLoss, references: Tensor, estimates: Tensor, progress: Progress) -> Tensor:
        beta = ops.minimum(self.beta * ops.power(float(self.beta_growth), progress.epoch), self.max_beta)
        errors = error.pairwise(references, estimates)
        log_weights = repeated(_balanced, -beta * errors, self.iterations)
        return ops.sum((errors + log_weights / beta) * ops.exp(log_weights), axis=(1, 2)) / errors.shape[1]


def _balanced(log_weights: Tensor) -> Tensor:
    by_estimate = ops.log_softmax(ops.transpose(log_weights, (0, 2, 1)))
    return ops.log_softmax(ops.transpose(by_estimate, (0, 2, 1)))


@replaceable
def repeated(step: Callable[[Tensor], Tensor], x: Tensor, count: int) -> Tensor:
    return ops.fori_loop(0, count, lambda _, x: step(x), x)


def _loss_in_order(error: SignalLoss, references: Tensor, estimates: Tensor, order: Tensor) -> Tensor:
    # The references move, not the estimates, so that no gradient passes through the gather.
    matched = with_shape(rows_at(references, order), tuple(references.shape))
    return ops.mean(error.paired(matched, estimates), axis=1)
