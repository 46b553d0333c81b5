"""Calls `Training.callbacks` as `model.fit` would. An epoch is the steps from one validation to the next."""

import math
from collections.abc import Mapping

from kerasep.config import Training
from kerasep.errors import SettingError
from kerasep.models import SeparationModel


class Callbacks:
    """Every step number here is that of the steps taken so far."""

    def __init__(self, model: SeparationModel, settings: Training) -> None:
        self._model, self._settings = model, settings
        self._epoch: int | None = None
        self._logs: dict[str, float] = {}
        model.stop_training = False
        epochs = settings.max_steps and math.ceil(settings.max_steps / settings.steps_per_epoch)
        self._call("set_model", model)
        self._call("set_params", {"epochs": epochs, "steps": settings.steps_per_epoch, "verbose": 0})

    @property
    def ask_to_stop(self) -> bool:
        return bool(self._model.stop_training)

    def begin(self) -> None:
        self._call("on_train_begin", {})

    def before_step(self, step: int) -> None:
        epoch, batch = divmod(step, self._settings.steps_per_epoch)
        if self._epoch is None:
            self._epoch = epoch
            self._call("on_epoch_begin", epoch, {})
        self._call("on_train_batch_begin", batch, {})

    def after_step(self, step: int, loss: float) -> None:
        self._call("on_train_batch_end", (step - 1) % self._settings.steps_per_epoch, {"loss": loss})

    def before_validation(self) -> None:
        self._call("on_test_begin", {})

    def after_validation(self, logs: Mapping[str, float]) -> None:
        self._call("on_test_end", dict(logs))

    def end_epoch(self, logs: Mapping[str, float]) -> None:
        epoch, self._epoch = self._epoch, None
        if epoch is not None:
            self._logs = dict(logs)
            self._call("on_epoch_end", epoch, self._logs)

    def end(self) -> None:
        self._call("on_train_end", self._logs)

    def _call(self, hook: str, *arguments: object) -> None:
        for callback in self._settings.callbacks:
            rate = self._scheduled_rate()
            getattr(callback, hook)(*arguments)
            if self._scheduled_rate() != rate:
                raise SettingError(
                    f"{type(callback).__name__} sets the learning rate, which Training.schedule would undo. "
                    "Bind Training.schedule = None."
                )

    def _scheduled_rate(self) -> float | None:
        return None if self._settings.schedule is None else float(self._model.base_optimizer.learning_rate.numpy())
