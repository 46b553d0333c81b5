"""Takes steps, validates and checkpoints until the run is over."""

import contextlib
import math
import signal
import time
from collections.abc import Iterator

import numpy as np

from kerasep.config import Training
from kerasep.data import Batches
from kerasep.errors import TrainingError
from kerasep.models import SeparationModel
from kerasep.models.weights import copy_weights
from kerasep.training import named_state
from kerasep.training.callbacks import Callbacks
from kerasep.training.devices import Devices
from kerasep.training.feed import Feed
from kerasep.training.progress import SCORE, Progress
from kerasep.training.reporting import Reporter
from kerasep.training.run_folder import RunFolder
from kerasep.training.signals import Signalled, StoppedError, catching_signals
from kerasep.training.validation import Validation, Validator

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
        with devices.scope():
            self._variables = named_state.build_and_name(model)
        self._callbacks = Callbacks(model, settings)
        self._losses: list[float] = []
        self.progress = folder.restore(self._variables) if folder.has_checkpoint() else Progress()
        if devices.sum_over_workers([self.progress.step])[0] != self.progress.step * devices.num_workers:
            raise TrainingError(f"{folder.path}: the workers see different checkpoints. They must share this folder.")
        self.progress.renew_allowance(settings)
        self._seconds_at_row, self._waited_at_row = self.progress.seconds, 0.0

    def __str__(self) -> str:
        return f"{self._plain.count_params():,} parameters, {self._devices.num_replicas} device(s)"

    def run(self, batches: Batches) -> str:
        """Returns why it ended, or raises `StoppedError` once it has saved."""
        progress, settings = self.progress, self._settings
        if (reason := progress.reason_to_end(settings)) and not self._awaits_validation():
            return reason
        with (
            catching_signals() as signalled,
            contextlib.closing(
                Feed(batches, progress.step, self._plain.needs_speakers, settings, self._devices)
            ) as feed,
            contextlib.closing(
                Reporter(self._folder.path, self._plain.metadata, settings, progress, self._devices.is_chief)
            ) as reporter,
        ):
            self._callbacks.begin()
            if settings.init_from and not progress.step:
                self._record(reporter, feed, validate=True)
            reason = reason or self._steps(feed, reporter, signalled)
            self._record(reporter, feed, validate=reason is not None)
            progress.renew_allowance(settings)
            self._checkpoint()
            self._callbacks.end()
        if reason is None or signalled.number:
            # Another worker may have had the signal.
            raise StoppedError(signalled.number or signal.SIGTERM, progress.step)
        return reason

    def _steps(self, feed: Feed, reporter: Reporter, signalled: Signalled) -> str | None:
        """Returns the limit that was reached, or None for a signal."""
        progress, settings = self.progress, self._settings
        step = self._devices.stepper(self._model)
        clock, checkpointed = None, progress.seconds
        while True:
            with self._saving_on_failure():
                batch = feed.take()
            if settings.schedule is not None:
                self._optimizer.learning_rate = self._base_rate * settings.schedule.factor(progress.position(settings))
            self._callbacks.before_step(progress.step)
            loss = float(step(batch))
            if not math.isfinite(loss):
                raise TrainingError(
                    f"the loss is {loss} at step {progress.step + 1}. {self._folder.what_is_kept()} "
                    "Try a lower learning rate in another --model_dir; --init_from can take this run's weights."
                )
            progress.step += 1
            self._losses.append(loss)
            self._callbacks.after_step(progress.step, loss)
            # The first step is mostly tracing, and is not counted. All workers go by the chief's clock.
            now = time.monotonic()
            elapsed, clock = (now - clock if clock and self._devices.is_chief else 0.0), now
            elapsed, interrupted = self._devices.sum_over_workers([elapsed, signalled.number])
            progress.seconds += float(elapsed)
            reporter.step(progress, loss)
            if (reason := self._reason_to_end()) or interrupted:
                return reason
            epoch_ends = progress.step % settings.steps_per_epoch == 0
            if epoch_ends or progress.step % _STEPS_PER_ROW == 0:
                self._record(reporter, feed, validate=epoch_ends)
            if epoch_ends or progress.seconds - checkpointed >= 60 * settings.checkpoint_minutes:
                self._checkpoint()
                checkpointed = progress.seconds
            if epoch_ends and (reason := self._reason_to_end()):
                return reason

    def _reason_to_end(self) -> str | None:
        if self._settings.callbacks and self._devices.sum_over_workers([self._callbacks.ask_to_stop])[0]:
            return "a callback asked to stop"
        return self.progress.reason_to_end(self._settings)

    @contextlib.contextmanager
    def _saving_on_failure(self) -> Iterator[None]:
        """For failures that leave the weights sound. In a cluster, reading them can take every worker."""
        try:
            yield
        except Exception:
            if self._losses and self._devices.num_workers == 1:
                self._checkpoint()
            raise

    def _awaits_validation(self) -> bool:
        rows = self.progress.rows
        return bool(self._validator) and not (rows and rows[-1]["step"] == self.progress.step and SCORE in rows[-1])

    def _record(self, reporter: Reporter, feed: Feed, validate: bool) -> None:
        progress = self.progress
        row = self._training_figures(feed) if self._losses else {}
        validation = self._validate() if validate and self._awaits_validation() else None
        if validation:
            row[SCORE] = validation.score
        if not row:
            return
        progress.add_row(row)
        self._folder.write_metrics(progress.rows)
        reporter.row(progress.rows[-1], validation)
        if validate:
            self._callbacks.end_epoch(row)

    def _training_figures(self, feed: Feed) -> dict[str, float]:
        """Of the steps since the last row."""
        seconds, waited = self.progress.seconds - self._seconds_at_row, feed.waited - self._waited_at_row
        self._seconds_at_row, self._waited_at_row = self.progress.seconds, feed.waited
        loss = float(np.mean(self._losses))
        self._losses.clear()
        return {
            "learning_rate": float(self._optimizer.learning_rate.numpy()),
            "loss": loss,
            "waiting_for_data": min(waited / seconds, 1.0) if seconds else 0.0,
        }

    def _validate(self) -> Validation:
        assert self._validator
        self._callbacks.before_validation()
        self._update_plain()
        validation = self._validator()
        if not math.isfinite(validation.score):
            raise TrainingError(
                f"validation gave {validation.score} at step {self.progress.step}. {self._folder.what_is_kept()}"
            )
        if validation.score > self.progress.best:
            self._folder.save_model(self._plain)
        self._callbacks.after_validation({SCORE: validation.score})
        return validation

    def _update_plain(self) -> None:
        """With `use_ema` the run's model is the moving average, while training goes on from the latest weights."""
        averaging = self._optimizer.use_ema and int(np.asarray(self._optimizer.iterations)) > 0
        latest = [(variable, variable.numpy()) for variable in self._model.trainable_variables if averaging]
        if averaging:
            self._optimizer.finalize_variable_values(self._model.trainable_variables)
        copy_weights(self._model, self._plain)
        for variable, value in latest:
            variable.assign(value)

    def _checkpoint(self) -> None:
        # The model goes first: a run whose last checkpoint exists is taken as finished.
        if not (self._validator and self.progress.scores) and _all_finite(self._model):
            self._update_plain()
            self._folder.save_model(self._plain)
        self._folder.save_checkpoint(self._variables, self.progress)


def _all_finite(model: SeparationModel) -> bool:
    return all(np.isfinite(weight.numpy()).all() for weight in model.weights)
