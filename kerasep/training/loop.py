"""Takes steps, validates and checkpoints until the run is over."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from kerasep.config import Training
from kerasep.errors import TrainingError
from kerasep.layers import lowering
from kerasep.models import SeparationModel
from kerasep.models.weights import copy_weights
from kerasep.training import hardware, named_state
from kerasep.training.devices import Devices
from kerasep.training.progress import SCORE, Progress
from kerasep.training.reporting import Reporter
from kerasep.training.run_folder import RunFolder
from kerasep.training.validation import Validator

_STEPS_PER_ROW = 100


class Loop:
    """Trains `model`, which is compiled and may be distributed. `plain` is its float32 copy on one device."""

    def __init__(
        self,
        model: SeparationModel,
        plain: SeparationModel,
        settings: Training,
        devices: Devices,
        folder: RunFolder,
        validator: Validator | None,
    ) -> None:
        self._model = model
        self._plain = plain
        self._settings = settings
        self._devices = devices
        self._folder = folder
        self._validator = validator
        self._optimizer = model.base_optimizer
        self._base_rate = float(self._optimizer.learning_rate.numpy())
        with devices.strategy.scope():
            self._variables = named_state.build_and_name(model)
        self._losses: list[float] = []
        self.progress = folder.restore(self._variables) if folder.has_checkpoint() else Progress()
        if devices.sum_over_workers([self.progress.step])[0] != self.progress.step * devices.num_workers:
            raise TrainingError(f"{folder.path}: the workers see different checkpoints. They must share this folder.")

    def run(self, batches: Iterator[Any]) -> str:
        """Returns why it ended."""
        progress, settings = self.progress, self._settings
        if progress.seconds_left(settings) <= 0:
            progress.allowance_start = progress.seconds
        if reason := progress.reason_to_end(settings):
            return reason
        reporter = Reporter(self._folder.path, self._plain.metadata, settings, progress, self._devices.is_chief)
        with contextlib.closing(reporter), _catching_signals() as signalled:
            reason = self._steps(batches, reporter, signalled)
            self._record(reporter, validate=reason != "interrupted")
            if progress.seconds_left(settings) <= 0:
                progress.allowance_start = progress.seconds
            self._checkpoint()
        if signalled.number == signal.SIGINT:
            raise KeyboardInterrupt
        return reason

    def _steps(self, batches: Iterator[Any], reporter: Reporter, signalled: "_Signalled") -> str:
        progress, settings = self.progress, self._settings
        step = step_function(self._model, settings, self._devices)
        clock, checkpointed = None, progress.seconds
        while True:
            if settings.schedule is not None:
                self._optimizer.learning_rate = self._base_rate * settings.schedule.factor(progress.position(settings))
            loss = self._devices.take_step(step, next(batches))
            if not math.isfinite(loss):
                raise TrainingError(
                    f"the loss is {loss} at step {progress.step + 1}. {self._folder.what_is_kept()} "
                    "Try a lower learning rate."
                )
            # The first step is mostly tracing, and is not counted. All workers go by the chief's clock.
            now = time.monotonic()
            elapsed, clock = (now - clock if clock and self._devices.is_chief else 0.0), now
            elapsed, interrupted = self._devices.sum_over_workers([elapsed, signalled.number or 0])
            progress.step += 1
            progress.seconds += float(elapsed)
            self._losses.append(loss)
            reporter.step(progress, loss)
            if reason := "interrupted" if interrupted else progress.reason_to_end(settings):
                return reason
            epoch_ends = progress.step % settings.steps_per_epoch == 0
            if epoch_ends or progress.step % _STEPS_PER_ROW == 0:
                self._record(reporter, validate=epoch_ends)
            if epoch_ends or progress.seconds - checkpointed >= 60 * settings.checkpoint_minutes:
                self._checkpoint()
                checkpointed = progress.seconds
            if reason := progress.reason_to_end(settings):
                return reason

    def _record(self, reporter: Reporter, validate: bool) -> None:
        progress = self.progress
        if not self._losses:
            return
        row = {
            "step": progress.step,
            "minutes": progress.seconds / 60,
            "learning_rate": float(self._optimizer.learning_rate.numpy()),
            "loss": float(np.mean(self._losses)),
        }
        self._losses.clear()
        validation = None
        if validate and self._validator:
            copy_weights(self._model, self._plain)
            validation = self._validator()
            if not math.isfinite(validation.score):
                raise TrainingError(
                    f"validation gave {validation.score} at step {progress.step}. {self._folder.what_is_kept()}"
                )
            if validation.score > progress.best:
                self._folder.save_model(self._plain)
            row[SCORE] = validation.score
        progress.rows.append(row)
        self._folder.write_metrics(progress.rows)
        reporter.row(row, validation)

    def _checkpoint(self) -> None:
        # The model goes first: a run whose last checkpoint exists is taken as finished.
        if not (self._validator and self.progress.scores) and _all_finite(self._model):
            copy_weights(self._model, self._plain)
            self._folder.save_model(self._plain)
        self._folder.save_checkpoint(self._variables, self.progress)


def step_function(model: SeparationModel, settings: Training, devices: Devices) -> Any:
    """Takes a batch, updates the weights and returns the loss."""
    strategy, alone = devices.strategy, devices.num_replicas == 1
    xla = settings.xla and hardware.can_use_xla(model)

    def on_replica(share: Any) -> tf.Tensor:
        with lowering.with_rounded_products(hardware.rounds_only_products(settings)):
            return model.update_weights(share, compile_gradients=xla and not alone)

    def step(batch: Any) -> tf.Tensor:
        return strategy.reduce("mean", strategy.run(on_replica, (batch,)), axis=None)

    return tf.function(step, autograph=False, jit_compile=xla and alone)


def _all_finite(model: SeparationModel) -> bool:
    return all(np.isfinite(weight.numpy()).all() for weight in model.weights)


class _Signalled:
    number: int | None = None


@contextlib.contextmanager
def _catching_signals() -> Iterator[_Signalled]:
    """Turns SIGTERM and Ctrl-C into a request to stop after this step. A second Ctrl-C stops at once."""
    signalled = _Signalled()

    def note(number: int, _: Any) -> None:
        if signalled.number == number == signal.SIGINT:
            raise KeyboardInterrupt
        signalled.number = number

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield signalled
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
