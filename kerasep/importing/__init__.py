"""Reads other toolkits' checkpoints as plain data. Nothing in here imports TensorFlow."""

from kerasep.importing.blueprint import Blueprint
from kerasep.importing.reading import read

__all__ = ["Blueprint", "read"]
