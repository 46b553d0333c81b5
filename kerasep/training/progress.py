"""How far a run has come, and whether it is over."""

import dataclasses
import math

from kerasep.config import Training
from kerasep.config.schedules import Position

SCORE = "valid_si_sdr_i"
COLUMNS = ("step", "minutes", "learning_rate", "loss", SCORE, "waiting_for_data")


@dataclasses.dataclass
class Progress:
    """The part of a checkpoint that is not weights.

    Attributes:
        step: The steps taken.
        seconds: The time spent training, over all commands.
        allowance_start: The value of `seconds` from which `max_minutes` counts. A command that was killed goes on with
            its allowance; one that used it up leaves the next a new one.
        rows: The rows of `metrics.csv`.
    """

    step: int = 0
    seconds: float = 0.0
    allowance_start: float = 0.0
    rows: list[dict[str, float]] = dataclasses.field(default_factory=list)

    @property
    def scores(self) -> list[float]:
        return [row[SCORE] for row in self.rows if SCORE in row]

    @property
    def best(self) -> float:
        return max(self.scores, default=-math.inf)

    def add_row(self, figures: dict[str, float]) -> None:
        """Figures of a step that has a row already join that row."""
        if not self.rows or self.rows[-1]["step"] != self.step:
            self.rows.append({"step": self.step, "minutes": self.seconds / 60})
        self.rows[-1] |= figures

    def renew_allowance(self, settings: Training) -> None:
        if self.seconds_left(settings) <= 0:
            self.allowance_start = self.seconds

    def seconds_left(self, settings: Training) -> float:
        return (
            math.inf
            if settings.max_minutes is None
            else self.allowance_start + 60 * settings.max_minutes - self.seconds
        )

    def position(self, settings: Training) -> Position:
        if settings.max_steps is not None:
            fraction = self.step / settings.max_steps
        else:
            fraction = self.seconds / (self.seconds + max(self.seconds_left(settings), 1e-9))
        return Position(self.step, fraction, self.scores)

    def reason_to_end(self, settings: Training) -> str | None:
        if settings.max_steps is not None and self.step >= settings.max_steps:
            return f"reached step {settings.max_steps}"
        if self.seconds_left(settings) <= 0:
            return f"trained for {settings.max_minutes:g} minutes"
        scores = self.scores
        if settings.patience and scores and len(scores) - 1 - scores.index(self.best) >= settings.patience:
            return f"got no better in {settings.patience} validations"
        return None
