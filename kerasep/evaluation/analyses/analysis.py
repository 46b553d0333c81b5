"""The interface of all analyses."""

import abc
from typing import Any, NoReturn

from kerasep.errors import SettingError
from kerasep.evaluation.metrics import Scores
from kerasep.evaluation.page import Section
from kerasep.evaluation.score_table import Row
from kerasep.evaluation.task import Task
from kerasep.evaluation.trial import Trial

DEFINED: dict[str, type["Analysis"]] = {}


class Analysis(abc.ABC):
    """Watches a task's mixtures being scored, and then reports. Making one is cheap, and refuses an unfit task.

    A subclass computes `observe` and `finish`. Once its module is imported, `--analyses` takes its name.

    Attributes:
        name: For `--analyses` and `summary.json`. By default the class's name in lower case.
        runs_system: Set it if the analysis separates mixtures of its own, by `task.system.trial(example)`.
        task: Holds `system`, `mixtures` and `source_names`.
    """

    name: str
    runs_system = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.name = vars(cls).get("name", cls.__name__.lower())
        if not cls.__module__.startswith("kerasep."):
            DEFINED[cls.name] = cls

    def __init__(self, task: Task) -> None:
        self.task = task
        if self.runs_system and not task.system.runs:
            self.refuse("a model to separate new mixtures with, and --estimates has only files")

    @abc.abstractmethod
    def observe(self, index: int, trial: Trial, row: Row) -> Scores:
        """Sees each mixture that has a sounding reference, with its scores. Returns more columns for `scores.csv`."""

    @abc.abstractmethod
    def finish(self) -> Section:
        """Runs any experiment of its own, and returns the findings."""

    def refuse(self, need: str) -> NoReturn:
        raise SettingError(f"--analyses={self.name} needs {need}.")
