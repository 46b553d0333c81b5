"""Running a model on recordings of any rate, channel count and length. TFLite models need no TensorFlow."""

from kerasep.runtime.separator import Separator
from kerasep.runtime.stream import Stream
from kerasep.runtime.talkers.rttm import read_rttm

__all__ = ["Separator", "Stream", "read_rttm"]
