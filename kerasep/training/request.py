"""What the user asked for, and how it combines with the gin files."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kerasep.errors import SettingError

FINE_TUNING_GIN = "finetune.gin"


@dataclasses.dataclass(frozen=True)
class TrainingRequest:
    """The flags of `kerasep train`."""

    gin_file: Sequence[str] = ()
    gin_param: Sequence[str] = ()
    model_dir: str | None = None
    train_data: str | None = None
    valid_data: str | None = None
    max_steps: int | None = None
    max_minutes: float | None = None
    init_from: str | None = None
    data_root: Sequence[str] = ()
    task: str = "clean"

    def __post_init__(self) -> None:
        if re.match(r"[A-Za-z][\w+.-]+://", str(self.model_dir)):
            raise SettingError(
                f"--model_dir={self.model_dir}: is an address. Give a folder's path; a bucket has to be mounted first."
            )

    @property
    def gin_files(self) -> Sequence[str]:
        return self.gin_file or [FINE_TUNING_GIN]

    @property
    def folder(self) -> Path:
        return Path(self.model_dir) if self.model_dir else Path("runs") / Path(self.gin_files[0]).stem

    @property
    def overrides(self) -> dict[str, Any]:
        """The `Training` settings that flags replace. Asking for a number of steps also lifts a limit on time."""
        values: dict[str, Any] = {}
        if self.max_steps is not None:
            values |= {"max_steps": self.max_steps, "max_minutes": None}
        if self.max_minutes is not None:
            values["max_minutes"] = self.max_minutes
        if self.init_from:
            values["init_from"] = self.init_from
        return values
