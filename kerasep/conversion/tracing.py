"""Traces a plan's signatures into TensorFlow graphs, and saves them with only the weights that they read."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from kerasep.conversion.plan import Entry, Plan
from kerasep.errors import Error, ModelError, first_line


def trace(plan: Plan, batch_size: int | None) -> dict[str, Any]:
    """Returns one concrete function for each signature."""
    graphs = {}
    for name, entry in plan.entries.items():
        try:
            graphs[name] = _trace(entry, batch_size)
        except Error:
            raise
        except (TypeError, ValueError, NotImplementedError) as error:
            raise _untraceable(plan, error) from error
    return graphs


def save(graphs: Mapping[str, Any], folder: Path) -> None:
    """Writes a SavedModel. The Keras model itself is not tracked, so its optimiser and speaker table stay behind."""
    module = tf.Module()
    module.weights = list({id(weight): weight for graph in graphs.values() for weight in graph.variables}.values())
    options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
    tf.saved_model.save(module, str(folder), signatures=dict(graphs), options=options)


def values(*weights: Any) -> list[np.ndarray]:
    """The weights as arrays, even while a graph is traced, so that they can be combined before converting."""
    with tf.init_scope():
        return [weight.numpy() for weight in weights]


def _trace(entry: Entry, batch_size: int | None) -> Any:
    def signature(**tensors: tf.Tensor) -> dict[str, tf.Tensor]:
        return dict(entry.function(**tensors))

    specs = {name: tf.TensorSpec(shape, tf.float32, name) for name, shape in entry.shapes(batch_size).items()}
    return tf.function(signature, autograph=False).get_concrete_function(**specs)


def _untraceable(plan: Plan, error: Exception) -> ModelError:
    # Keras opens the message with the innermost layer's class.
    layer = re.search(r"when calling (\w+)\.call", str(error))
    culprit = f"the layer {layer[1]}" if layer else "the model"
    remedy = "" if plan.metadata.samples else " If it needs a known length, give --samples."
    return ModelError(f"{culprit} cannot be turned into a graph: {first_line(error).rstrip('.')}.{remedy}")
