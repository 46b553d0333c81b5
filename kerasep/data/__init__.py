"""Corpora and fixed sets, and their mixing. Only asking for a data set for `fit` imports Keras."""

from kerasep.data import tfio, transforms
from kerasep.data.loading import dynamic_mixtures, examples, fixed_mixtures, training_batches
from kerasep.data.mixing.batches import Batches
from kerasep.data.mixing.settings import Mixing
from kerasep.data.mixture_set import Example, MixtureSet
from kerasep.data.readers.corpus import Corpus
from kerasep.data.readers.detection import open_data

__all__ = [
    "Batches",
    "Corpus",
    "Example",
    "Mixing",
    "MixtureSet",
    "dynamic_mixtures",
    "examples",
    "fixed_mixtures",
    "open_data",
    "tfio",
    "training_batches",
    "transforms",
]
