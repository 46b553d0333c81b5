"""What `kerasep train` runs: the loop, the devices and the run folder."""

from kerasep.training.request import TrainingRequest
from kerasep.training.run import train
from kerasep.training.signals import StoppedError

__all__ = ["StoppedError", "TrainingRequest", "train"]
