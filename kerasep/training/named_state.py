"""Names all that a checkpoint holds, so that the order in which layers were made cannot matter."""

import collections
from typing import Any

import keras

from kerasep.models import SeparationModel
from kerasep.models.weights import walk


def build_and_name(model: SeparationModel) -> dict[str, Any]:
    """Builds the optimiser, and returns the model's variables and then its own, each in Keras's order."""
    names = _names_under(model, "model/")
    if model.loss_state is not None:
        names = _names_under(model.loss_state, "loss/") | names
    for slot, weight, kind in _build_noting_slots(model):
        names[id(slot)] = f"optimizer/{kind}/{names.get(id(weight), weight.name)}"
    for variable in model.base_optimizer.variables:
        names.setdefault(id(variable), f"optimizer/{variable.name}")
    for variable in model.optimizer.variables:
        names.setdefault(id(variable), f"loss_scaling/{variable.name}")
    named, seen = {}, collections.Counter[str]()
    for variable in (*model.variables, *model.optimizer.variables):
        name = names.get(id(variable), "model/variables")
        named[f"{name}#{seen[name]}" if seen[name] else name] = variable
        seen[name] += 1
    return named


def _names_under(root: keras.Layer, prefix: str) -> dict[int, str]:
    """By attribute path. What a layer keeps privately, as `Dense` does its kernel, goes by its place in that layer."""
    parts = [(prefix + path, part) for path, part, _ in walk(root)]
    names: dict[int, str] = {}
    for path, layer in parts:
        if isinstance(layer, keras.Layer):
            names |= {id(variable): f"{path}/variables/{number}" for number, variable in enumerate(layer.variables)}
    return names | {id(part): path for path, part in reversed(parts) if isinstance(part, keras.Variable)}


def _build_noting_slots(model: SeparationModel) -> list[tuple[Any, Any, str]]:
    """Each slot with its weight and kind. Keras keeps no such link, and its own names for slots are not unique."""
    optimizer, slots = model.base_optimizer, []
    add = optimizer.add_variable_from_reference

    def noted(reference_variable: Any, name: str | None = None, *args: Any, **kwargs: Any) -> Any:
        slot = add(reference_variable, name, *args, **kwargs)
        slots.append((slot, reference_variable, name or "slot"))
        return slot

    vars(optimizer)["add_variable_from_reference"] = noted
    try:
        model.optimizer.build(model.trainable_variables)
    finally:
        del vars(optimizer)["add_variable_from_reference"]
    return slots
