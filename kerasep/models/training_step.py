"""The one training step, which `model.fit` and `kerasep train` both run."""

import contextlib
import contextvars
import dataclasses
import inspect
import warnings
from typing import Any

import keras
from keras import ops

from kerasep import backends
from kerasep.errors import SettingError
from kerasep.layers import internals
from kerasep.layers.tensors import Tensor, has_rank, shape_of, total
from kerasep.losses import metrics
from kerasep.models import micro_batches as micro

_NO_LOSS = "Compile this model with a loss, such as kerasep.losses.PIT('si_sdr')."


def mixture_of(inputs: Any) -> Tensor:
    return inputs["mixture"] if isinstance(inputs, dict) else inputs


@dataclasses.dataclass
class _Pass:
    """Takes the references to a model's own `training_pass`, and what that gives to `compute_loss`."""

    model: keras.Model
    sources: Tensor
    estimates: Tensor | None = None
    losses: Tensor | None = None
    begun: bool = False


_CURRENT_PASS: contextvars.ContextVar[_Pass | None] = contextvars.ContextVar("current_pass", default=None)


class _Reduction(keras.losses.Loss):
    """Keras's weighting and reduction, for losses that are computed already."""

    def call(self, _: Tensor, losses: Tensor) -> Tensor:
        return losses


class TrainingStep(keras.Model):
    """Keras's step around `compute_loss` and `compute_metrics`, with a forward pass that may see the references."""

    loss_state: keras.layers.Layer | None
    _signal_loss: Any = None
    _loss_weight = 1.0

    @property
    def num_sources(self) -> int:
        raise NotImplementedError

    def compile(
        self,
        optimizer: Any = "rmsprop",
        loss: Any = None,
        *args: Any,
        micro_batches: int = 1,
        micro_batch_clipnorm: float | None = None,
        **kwargs: Any,
    ) -> None:
        """As in Keras, but it also adopts any weights and schedule that the loss holds.

        Args:
            micro_batches: Each batch is run in this many parts, one after another, and their gradients are added up.
                The batch need not be a multiple of it.
            micro_batch_clipnorm: The largest global norm of the gradient of one part's loss. With one example in each
                part, no outlier can drown out the rest of its batch.
        """
        if not isinstance(micro_batches, int) or micro_batches < 1:
            raise SettingError(f"micro_batches must be a whole number of at least 1, not {micro_batches!r}.")
        if micro_batch_clipnorm is not None and not (
            isinstance(micro_batch_clipnorm, int | float) and micro_batch_clipnorm > 0
        ):
            raise SettingError(f"micro_batch_clipnorm must be a positive number, not {micro_batch_clipnorm!r}.")
        loss = self.default_loss() if loss is None else loss
        only_loss, weight = _only("loss", loss), _only("loss_weights", args[0] if args else kwargs.get("loss_weights"))
        self.micro_batches = micro_batches
        self.micro_batch_clipnorm = micro_batch_clipnorm
        self._signal_loss = None if only_loss is None else keras.losses.get(only_loss)
        self._loss_weight = 1.0 if weight is None else float(weight)
        # The loss's weights must be the model's before Keras notes which layers train.
        strategy = getattr(self, "distribute_strategy", None)
        with strategy.scope() if strategy else contextlib.nullcontext():
            self._adopt(only_loss.adopt(self.num_sources) if hasattr(only_loss, "adopt") else None)
        super().compile(optimizer, loss, *args, **kwargs)

    def get_compile_config(self) -> dict[str, Any]:
        config = super().get_compile_config()
        return config and {
            **config,
            "micro_batches": self.micro_batches,
            "micro_batch_clipnorm": self.micro_batch_clipnorm,
        }

    def compile_from_config(self, config: dict[str, Any]) -> None:
        """Keras leaves a loaded model uncompiled if its `compile` is its own, which would lose the loss's state."""
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer is not None:
            self.optimizer.build(self.trainable_variables)

    def _adopt(self, state: keras.layers.Layer | None) -> None:
        with internals.unlocked(self):
            if getattr(self, "loss_state", None) is not None:
                del self.loss_state
            self.loss_state = state

    @property
    def base_optimizer(self) -> Any:
        """The optimiser itself, which loss scaling wraps."""
        return getattr(self.optimizer, "inner_optimizer", self.optimizer)

    def default_loss(self) -> Any:
        """The loss of a model that was compiled without one."""
        return None

    def training_pass(self, mixture: Tensor, sources: Tensor, speakers: Tensor | None) -> tuple[Tensor, Tensor]:
        """Runs the training forward pass, and returns each example's loss and the estimates.

        `compute_loss` applies the sample weights, the loss's reduction and `loss_weights` to those losses, and adds
        the regularisers.
        """
        estimates = self(mixture, training=True)
        return self.signal_loss(sources, estimates), estimates

    def signal_loss(self, sources: Tensor, estimates: Tensor) -> Tensor:
        """The compiled loss of each example."""
        if self._signal_loss is None:
            raise SettingError(_NO_LOSS)
        losses = getattr(self._signal_loss, "call", self._signal_loss)(sources, estimates)
        reduce = ops.sum if self._reduction == "sum" else ops.mean
        return reduce(losses, tuple(range(1, len(losses.shape)))) if len(losses.shape) > 1 else losses

    def validation_loss(self, sources: Tensor, estimates: Tensor) -> Tensor:
        """Each example's loss at inference, where a clustering model's outputs come in no fixed order."""
        return self.signal_loss(sources, estimates)

    def compute_loss(
        self, x: Any = None, y: Any = None, y_pred: Any = None, sample_weight: Any = None, training: bool = True
    ) -> Tensor:
        losses = self._own_losses(y, y_pred)
        if losses is None and self._signal_loss is not None and _misaligned(sample_weight, y_pred):
            losses = self.signal_loss(_float32(y), _float32(y_pred))
        if losses is None and self._signal_loss is not None:
            return super().compute_loss(x, y, y_pred, sample_weight, training)
        # Keras's mean of one value divides it among the replicas.
        terms = [_Reduction("added", dtype="float32")(0.0, ops.sum(each)[None]) for each in self.losses]
        if losses is not None:
            terms.append(self._loss_weight * _Reduction("loss", self._reduction, "float32")(0.0, losses, sample_weight))
        if not terms:
            raise SettingError(_NO_LOSS)
        return total(terms)

    def compute_metrics(self, x: Any, y: Any, y_pred: Any, sample_weight: Any = None) -> dict[str, Tensor]:
        with metrics.against(mixture_of(x)):
            return super().compute_metrics(x, y, y_pred, sample_weight)

    def test_step(self, *arguments: Any) -> Any:
        """Takes `data`, or on JAX `state, data`, as in Keras."""
        *state, data = arguments
        return super().test_step(*state, _with_ranked_weights(data))

    def train_step(self, *arguments: Any) -> Any:
        """Takes `data`, or on JAX `state, data`, as in Keras."""
        return backends.current().run_step(self, self._train, *arguments)

    def update_weights(self, data: Any, compile_gradients: bool = False) -> Tensor:
        """On TensorFlow, takes one step on this replica's share of a batch, and returns its loss.

        XLA cannot compile a step in which replicas talk to each other. `compile_gradients` compiles what comes before.
        """
        return self._take_step(data, **({"xla": True} if compile_gradients else {}))[0]

    def _train(self, data: Any) -> dict[str, Tensor]:
        data = _with_ranked_weights(data)
        inputs, sources, weights = keras.utils.unpack_x_y_sample_weight(data)
        logs = self.compute_metrics(inputs, sources, self._take_step(data)[1], sample_weight=weights)
        return {**logs, **self._training_logs(inputs)}

    def _training_logs(self, inputs: Any) -> dict[str, Tensor]:
        return {}

    @property
    def _reduction(self) -> str | None:
        return getattr(self._signal_loss, "reduction", "sum_over_batch_size")

    def _has_own_pass(self) -> bool:
        """Without one, the model is called and its loss computed exactly as Keras does it."""
        return type(self).training_pass is not TrainingStep.training_pass

    def _run_own_pass(self, inputs: Any) -> Tensor | None:
        """For `call`: the estimates of `training_pass`, if this is the call that a training step makes."""
        asked = _CURRENT_PASS.get()
        if asked is None or asked.model is not self or asked.begun:
            return None
        asked.begun = True
        speakers = inputs.get("speakers") if isinstance(inputs, dict) else None
        mixture, sources = _float32(mixture_of(inputs)), _float32(asked.sources)
        asked.losses, asked.estimates = self.training_pass(mixture, sources, speakers)
        return asked.estimates

    def _own_losses(self, sources: Any, estimates: Any) -> Tensor | None:
        """Each example's loss, or None where it is just the compiled loss."""
        done = _CURRENT_PASS.get()
        if done is None or done.model is not self or done.losses is None:
            plain = type(self).validation_loss is TrainingStep.validation_loss
            return None if plain else self.validation_loss(_float32(sources), _float32(estimates))
        if (sources is done.sources and estimates is done.estimates) or self._signal_loss is None:
            return done.losses
        # An override of `compute_loss` has changed the signals. The pass's other terms stay.
        changed = self.signal_loss(_float32(sources), _float32(estimates))
        return done.losses + changed - self.signal_loss(_float32(done.sources), done.estimates)

    def _take_step(self, data: Any, **options: Any) -> tuple[Tensor, Tensor]:
        """Updates the weights and the logged loss. Returns the batch's loss and estimates."""
        parts = micro.split(keras.utils.unpack_x_y_sample_weight(data), self.micro_batches, self._reduction)
        shared = [(part.data, part.share) for part in parts]
        gradients, losses, estimates = backends.current().accumulate(self, self._descend, shared, **options)
        tracker = next(metric for metric in self.metrics if metric.name == "loss")
        for part, loss in zip(parts, losses, strict=True):
            tracker.update_state(loss, sample_weight=part.share * part.batch_size)
        self._apply_gradients(gradients)
        loss = total(part.share * ops.mean(loss) for part, loss in zip(parts, losses, strict=True))
        return loss, micro.joined(parts, estimates)

    def _descend(self, part: tuple[micro.Data, Tensor]) -> backends.Descent:
        (data, share), backend = part, backends.current()

        def forward() -> tuple[Tensor, Tensor, Tensor]:
            loss, estimates = self._loss_and_estimates(*data)
            return self.optimizer.scale_loss(loss * ops.cast(share, loss.dtype)), loss, estimates

        gradients, loss, estimates = backend.differentiate(self, forward)
        if self.micro_batch_clipnorm and gradients:
            limit = self.optimizer.scale_loss(self.micro_batch_clipnorm * share / backend.replicas())
            gradients = micro.clipped(gradients, limit)
        return backends.Descent(gradients, _float32(loss) * backend.replicas(), estimates)

    def _loss_and_estimates(self, inputs: Any, sources: Any, weights: Any) -> tuple[Tensor, Tensor]:
        token = _CURRENT_PASS.set(_Pass(self, sources) if self._has_own_pass() else None)
        try:
            estimates = self(inputs, training=True)
            # As in Keras, an override may lack this argument.
            flag = {"training": True} if "training" in inspect.signature(self.compute_loss).parameters else {}
            return self.compute_loss(x=inputs, y=sources, y_pred=estimates, sample_weight=weights, **flag), estimates
        finally:
            _CURRENT_PASS.reset(token)

    def _apply_gradients(self, gradients: backends.Gradients) -> None:
        if not self.trainable_weights:
            warnings.warn("The model does not have any trainable weights.", stacklevel=1)
            return
        if not gradients:
            raise SettingError("The loss does not depend on any trainable weight, so there is nothing to learn.")
        backends.current().apply(self, gradients)
        if hasattr(self._signal_loss, "advance"):
            self._signal_loss.advance()


def _only(name: str, nest: Any) -> Any:
    """Keras takes these in a list too, but for one output it would use the first of several in silence."""
    first, *others = keras.tree.flatten(nest) or [None]
    if others:
        raise SettingError(f"This model has one output, so {name} takes one entry, not {1 + len(others)}.")
    return first


def _with_ranked_weights(data: Any) -> Any:
    """After weights of shape `(batch,)` and then `(batch, 1)`, Keras traces the step again with no rank for them."""
    inputs, sources, weights = keras.utils.unpack_x_y_sample_weight(data)
    if has_rank(weights):
        return data
    return inputs, sources, ops.reshape(weights, shape_of(sources)[:1])


def _misaligned(weights: Any, estimates: Tensor) -> bool:
    """Whether Keras would lay one weight an example along another axis of a loss such as "mse"."""
    shape = tuple(getattr(weights, "shape", ()))
    return len(shape) == 1 or (shape[1:] == (1,) and len(estimates.shape) > 3)


def _float32(signals: Any) -> Tensor:
    return ops.cast(signals, "float32")
