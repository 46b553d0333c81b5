"""The training step's parts on PyTorch."""

from collections.abc import Callable
from typing import Any

import keras
import torch

from kerasep.backends import Descent, Gradients, Tensor, in_turn


def run_step(model: keras.Model, step: Callable[[Any], Any], data: Any) -> Any:
    return step(data)


def replicas() -> int:
    return 1


def differentiate(model: keras.Model, forward: Callable[[], tuple[Tensor, Tensor, Tensor]]) -> Descent:
    scaled, loss, estimates = forward()
    weights = [weight.value for weight in model.trainable_weights]
    found = torch.autograd.grad(scaled.sum(), weights, allow_unused=True) if weights and scaled.requires_grad else ()
    gradients = {index: gradient for index, gradient in enumerate(found) if gradient is not None}
    return Descent(gradients, loss.detach(), estimates.detach())


def accumulate(model: keras.Model, descend: Callable[[Any], Descent], parts: list[Any]) -> Any:
    return in_turn(lambda part, _: descend(part), parts)


def for_inference(model: keras.Model, function: Callable[..., Any], shapes: dict[str, Any]) -> Callable[[Any], Any]:
    return torch.no_grad()(lambda inputs: function(**inputs))


def apply(model: keras.Model, gradients: Gradients) -> None:
    weights = model.trainable_weights
    values = list(gradients.values())
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        # Keras leaves this to hooks that only `backward` sets off.
        for value in values:
            torch.distributed.all_reduce(value)
        values = [value / torch.distributed.get_world_size() for value in values]
    with torch.no_grad():
        model.optimizer.apply(values, [weights[index] for index in gradients])


def traced_once(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    return function
