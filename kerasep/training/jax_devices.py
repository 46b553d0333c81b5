"""Training on JAX, on all the devices of one machine."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import keras
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from kerasep.config import Training
from kerasep.errors import TrainingError
from kerasep.models import SeparationModel
from kerasep.training.devices import OUT_OF_MEMORY, Devices, logical_cpus, place_in_cluster

_AXIS = "replicas"
_WHOLE, _SHARED_OUT = PartitionSpec(), PartitionSpec(_AXIS)


class JaxDevices(Devices):
    """As under TensorFlow's strategies, each device holds all the weights and runs the model's step on its share."""

    _how_to_find_gpus = "JAX finds no GPU. Install its CUDA libraries, as in pip install 'jax[cuda12]'."

    def __init__(self, settings: Training) -> None:
        super().__init__(settings)
        if place_in_cluster()[1] > 1:
            raise TrainingError("JAX trains on one machine. Unset TF_CONFIG, or set KERAS_BACKEND=tensorflow.")
        if (count := logical_cpus()) > 1:
            with contextlib.suppress(RuntimeError):  # The devices were set up already, by the program that called us.
                jax.config.update("jax_num_cpu_devices", count)
        devices = jax.local_devices()
        self.has_gpu, self.num_replicas = devices[0].platform != "cpu", len(devices)
        self.names = [f"{one.platform.upper()}:{one.id}" + f" ({one.device_kind})" * self.has_gpu for one in devices]
        self._mesh = Mesh(np.array(devices), (_AXIS,))

    def place(self, batch: Any) -> Any:
        return jax.device_put(batch, NamedSharding(self._mesh, _SHARED_OUT))

    def stepper(self, model: SeparationModel) -> Callable[[Any], jax.Array]:
        on_every_device = functools.partial(jax.device_put, device=NamedSharding(self._mesh, _WHOLE))
        groups = [list(model.trainable_variables), list(model.non_trainable_variables), list(model.optimizer.variables)]
        fresh_metrics = on_every_device([variable.value for variable in model.metrics_variables])
        placed: dict[int, jax.Array] = {}
        train_step: Callable[..., Any] = model.train_step

        def on_replica(state: list[list[jax.Array]], metrics: list[jax.Array], share: Any) -> tuple[jax.Array, Any]:
            with _averaging_gradients(model.optimizer):
                logs, (trainable, others, slots, _) = train_step((*state, metrics), share)
            return _averaged(logs["loss"]), [list(trainable), _averaged(list(others)), list(slots)]

        specs = (_WHOLE, _WHOLE, _SHARED_OUT)
        compiled = jax.jit(
            jax.shard_map(on_replica, mesh=self._mesh, in_specs=specs, out_specs=_WHOLE, check_vma=False)
        )

        def current(variable: keras.Variable) -> Any:
            """The schedule or a callback may have assigned to it since the last step."""
            value = variable.value
            return value if value is placed.get(id(variable)) else on_every_device(value)

        def step(batch: Any) -> jax.Array:
            loss, state = compiled([list(map(current, group)) for group in groups], fresh_metrics, batch)
            # The device is still at work, so these assignments cost it no time.
            for group, values in zip(groups, state, strict=True):
                for variable, value in zip(group, values, strict=True):
                    variable.assign(value)
                    placed[id(variable)] = variable.value
            return loss

        return step

    def separator(self, model: SeparationModel, longest: int) -> Callable[[np.ndarray], np.ndarray]:
        compiled = jax.jit(lambda weights, batch: model.stateless_call(*weights, batch, training=False)[0])
        groups = [list(model.trainable_variables), list(model.non_trainable_variables)]

        def separate(mixture: np.ndarray) -> np.ndarray:
            # JAX would compile each length anew. Repeating a mixture, unlike silence, keeps its level and its voices.
            repeated = mixture[np.arange(longest) % len(mixture)]
            weights = [[variable.value for variable in group] for group in groups]
            return np.asarray(compiled(weights, repeated[None]))[0, :, : len(mixture)]

        return separate

    @contextlib.contextmanager
    def explaining_failures(self) -> Iterator[None]:
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):  # JAX has one class for all of XLA's status codes.
                raise
            raise TrainingError(OUT_OF_MEMORY) from None


def _averaged(values: Any) -> Any:
    """Counters and seeds are the same on every device."""
    return jax.tree.map(lambda value: jax.lax.pmean(value, _AXIS) if value.dtype.kind == "f" else value, values)


@contextlib.contextmanager
def _averaging_gradients(optimizer: keras.Optimizer) -> Iterator[None]:
    """Before they are clipped or checked for overflow, so that every device makes the same update."""
    apply = optimizer.stateless_apply

    def averaging(optimizer_variables: Any, grads: Any, trainable_variables: Any) -> Any:
        return apply(optimizer_variables, _averaged(grads), trainable_variables)

    vars(optimizer)["stateless_apply"] = averaging
    try:
        yield
    finally:
        del vars(optimizer)["stateless_apply"]
