"""The optimisers that gin files can name."""

import functools
from collections.abc import Callable
from typing import Any

import keras

from kerasep import backends
from kerasep.errors import SettingError

_KERAS_ADAM_WEIGHT_DECAY = 0.004


@keras.saving.register_keras_serializable(package="kerasep")
class Muon(keras.optimizers.Muon):
    """Keras's Muon, with the other optimisers' weight decay on its matrices: its own fails under `tf.distribute`."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if kwargs.get("adam_weight_decay") not in (None, 0, _KERAS_ADAM_WEIGHT_DECAY):
            raise SettingError("Muon.adam_weight_decay has no effect: only matrices decay, by Muon.weight_decay.")

    def zeropower_via_newtonschulz5(self, x: Any, steps: int) -> Any:
        assert steps == self.ns_steps
        return self._orthogonalised(x)

    @functools.cached_property
    def _orthogonalised(self) -> Callable[[Any], Any]:
        """Traced anew for each matrix, this would be half of a training step's graph."""
        plain = functools.partial(super().zeropower_via_newtonschulz5, steps=self.ns_steps)
        return backends.current().traced_once(plain)

    def _apply_weight_decay(self, variables: list[Any]) -> None:
        matrices = [variable for variable in variables if not self._should_use_adamw(variable)]
        keras.optimizers.Optimizer._apply_weight_decay(self, matrices)


ALL = (keras.optimizers.Adam, keras.optimizers.AdamW, keras.optimizers.RMSprop, keras.optimizers.SGD, Muon)
