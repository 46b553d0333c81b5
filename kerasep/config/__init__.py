"""gin files, and the training settings that they fill in. Nothing else in kerasep imports gin."""

from kerasep.config.parsing import Config
from kerasep.config.training import Training

__all__ = ["Config", "Training"]
