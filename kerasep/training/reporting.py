"""What a run shows while it goes: the progress bar and TensorBoard."""

import logging
from pathlib import Path

import numpy as np
import tqdm

from kerasep.config import Training
from kerasep.metadata import Metadata
from kerasep.training.events import EventFile
from kerasep.training.progress import SCORE, Progress
from kerasep.training.validation import Validation

_LOG = logging.getLogger(__name__)
_SECONDS_BETWEEN_LOGGED_BARS = 30


class Reporter:
    """Silent on every worker but the chief."""

    def __init__(
        self, folder: Path, metadata: Metadata, settings: Training, progress: Progress, is_chief: bool
    ) -> None:
        self._metadata = metadata
        self._settings = settings
        self._first_step, self._earlier_seconds = progress.step + 1, progress.seconds
        self._writer = EventFile(folder / "tensorboard") if is_chief else None
        self._bar = tqdm.tqdm(
            total=settings.max_steps,
            initial=progress.step,
            disable=not is_chief,
            bar_format="{percentage:3.0f}%|{bar:20}| step {n_fmt}, {desc}",
        )
        if is_chief and not self._bar.fp.isatty():
            self._bar.mininterval = self._bar.maxinterval = _SECONDS_BETWEEN_LOGGED_BARS
        self._bar.miniters = 1
        self._smoothed: float | None = None

    def step(self, progress: Progress, loss: float) -> None:
        self._smoothed = loss if self._smoothed is None else 0.95 * self._smoothed + 0.05 * loss
        text = f"loss {self._smoothed:.4g}"
        # The run's clock leaves out the first step, which compiles the model and can take minutes.
        if seconds := progress.seconds - self._earlier_seconds:
            text += self._forecast(progress, rate=(progress.step - self._first_step) / seconds)
        self._bar.set_description_str(text, refresh=False)
        self._bar.update()

    def _forecast(self, progress: Progress, rate: float) -> str:
        steps_left = min(
            progress.seconds_left(self._settings) * rate, (self._settings.max_steps or np.inf) - progress.step
        )
        text = f", {rate:.3g} steps/s"
        if np.isfinite(steps_left):
            self._bar.total = progress.step + max(round(steps_left), 0)
            text += f", {tqdm.tqdm.format_interval(max(steps_left, 0) / rate)} left"
        return text

    def row(self, row: dict[str, float], validation: Validation | None) -> None:
        if self._writer is None:
            return
        step = int(row["step"])
        for name in row.keys() - {"step"}:
            self._writer.scalar(name, row[name], step)
        if validation and validation.mixture is not None and validation.estimates is not None:
            signals = {
                "mixture": validation.mixture,
                **dict(zip(self._metadata.source_names, validation.estimates, strict=True)),
            }
            peak = max(float(np.abs(signal).max()) for signal in signals.values()) or 1.0
            for name, signal in signals.items():
                self._writer.audio(name, signal / peak, self._metadata.sample_rate, step)
        if SCORE in row:
            self._bar.clear()
            _LOG.info("Step %d: %.2f dB SI-SDRi on validation.", step, row[SCORE])

    def close(self) -> None:
        self._bar.close()
        if self._writer is not None:
            self._writer.close()
