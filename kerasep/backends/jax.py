"""The training step's parts on JAX, where variables hold their values in a `keras.StatelessScope`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import keras

from kerasep.backends import Descent, Gradients, Tensor, added, are_alike, in_turn, mapped


def run_step(model: keras.Model, step: Callable[[Any], Any], state: Any, data: Any) -> Any:
    groups = (
        model.trainable_variables,
        model.non_trainable_variables,
        model.optimizer.variables,
        model.metrics_variables,
    )
    pairs = [pair for group, values in zip(groups, state, strict=True) for pair in zip(group, values, strict=True)]
    with keras.StatelessScope(pairs):
        return step(data), tuple(map(_values, groups))


def replicas() -> int:
    """JAX shards the one batch, and Keras does not divide the loss."""
    return 1


def differentiate(model: keras.Model, forward: Callable[[], tuple[Tensor, Tensor, Tensor]]) -> Descent:
    trained, changing = model.trainable_variables, model.non_trainable_variables
    others = [(each, each.value) for each in (*changing, *model.optimizer.variables, *model.metrics_variables)]

    def of_weights(weights: list[Tensor]) -> tuple[Tensor, Any]:
        with keras.StatelessScope([*zip(trained, weights, strict=True), *others], collect_losses=True):
            scaled, loss, estimates = forward()
            return jnp.sum(scaled), (loss, estimates, _values(changing))

    gradients, (loss, estimates, changed) = jax.grad(of_weights, has_aux=True)(_values(trained))
    _assign(changing, changed)
    return Descent(dict(enumerate(gradients)), loss, estimates)


def accumulate(model: keras.Model, descend: Callable[[Any], Descent], parts: list[Any]) -> Any:
    """XLA takes a minute to compile each copy of a large model, and a loop holds only one."""
    if not are_alike(parts):
        return in_turn(lambda part, _: descend(part), parts)
    changing = model.non_trainable_variables

    def add(carried: tuple[Gradients, list[Tensor]], part: Any) -> Any:
        _assign(changing, carried[1])
        descent = descend(part)
        return (added(carried[0], descent.gradients), _values(changing)), (descent.loss, descent.estimates)

    zeros = dict(enumerate(map(jnp.zeros_like, _values(model.trainable_variables))))
    stacked = mapped(lambda *leaves: jnp.stack(leaves), *parts)
    (total, changed), (losses, estimates) = jax.lax.scan(add, (zeros, _values(changing)), stacked)
    _assign(changing, changed)
    return total, list(losses), list(estimates)


def apply(model: keras.Model, gradients: Gradients) -> None:
    trained, own = model.trainable_variables, model.optimizer.variables
    ordered = [gradients[index] for index in range(len(trained))]
    weights, state = model.optimizer.stateless_apply(_values(own), ordered, _values(trained))
    _assign([*trained, *own], [*weights, *state])


def for_inference(model: keras.Model, function: Callable[..., Any], shapes: dict[str, Any]) -> Callable[[Any], Any]:
    @jax.jit
    def with_weights(weights: list[Tensor], inputs: dict[str, Tensor]) -> Any:
        with keras.StatelessScope(list(zip(model.weights, weights, strict=True))):
            return function(**inputs)

    return lambda inputs: with_weights(_values(model.weights), inputs)


def traced_once(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    return jax.jit(function)


def traced(function: Callable[[Tensor], Any], inputs: Tensor) -> Any:
    with keras.StatelessScope():
        return jax.eval_shape(lambda x: function(x), inputs)


def _values(variables: Sequence[keras.Variable]) -> list[Tensor]:
    return [variable.value for variable in variables]


def _assign(variables: Sequence[keras.Variable], values: Sequence[Tensor]) -> None:
    for variable, value in zip(variables, values, strict=True):
        variable.assign(value)
