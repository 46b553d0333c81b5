"""Starts a model from another model's weights."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from kerasep import model_files, models, preset_files
from kerasep.config import Training
from kerasep.errors import SettingError, TrainingError, suggestion
from kerasep.layers import LearnedBasis, internals
from kerasep.layers.blocks.convolutions import DepthwiseConv
from kerasep.models import SeparationModel
from kerasep.models.weights import named_weights

_LOG = logging.getLogger(__name__)
_SYMMETRY_BREAKING = 0.1


def load_donors(init_from: str) -> list[SeparationModel]:
    """That model, and after a preset its earlier designs."""
    earlier = preset_files.earlier_designs(init_from) if model_files.is_preset(init_from) else []
    return [models.load(init_from), *map(models.load, earlier)]


def best_donor(donors: Sequence[SeparationModel], model: SeparationModel) -> SeparationModel:
    """The first of those that have the most weights for `model`."""
    shapes = {name: weight.shape for name, weight in named_weights(model).items()}

    def fitting(donor: SeparationModel) -> int:
        return sum(shapes.get(name) == weight.shape for name, weight in named_weights(donor).items())

    best = max(donors, key=fitting)
    if best is not donors[0]:
        _LOG.info("An earlier design of that preset fits this model better than its present one, so it is used.")
    return best


def warm_start(model: SeparationModel, donor: SeparationModel, settings: Training) -> None:
    """Takes every weight whose place and shape agree. A head for another number of sources is cut or repeated."""
    offered, wanted = named_weights(donor), named_weights(model)
    parts = {name.split("/")[0] for name in wanted}
    for part in set(settings.init_parts) - parts:
        raise SettingError(f"Training.init_parts: the model has no weights under {part!r}.{suggestion(part, parts)}")
    if settings.init_parts:
        wanted = {name: weight for name, weight in wanted.items() if name.split("/")[0] in settings.init_parts}
    taken = 0
    for name, weight in wanted.items():
        value = _fitted(name, offered[name].numpy(), weight, donor, model, settings.seed) if name in offered else None
        if value is not None:
            weight.assign(value)
            taken += 1
    if not taken or (settings.init_parts and taken < len(wanted)):
        raise TrainingError(f"{settings.init_from}: its weights do not fit this model. Check that the sizes agree.")
    if not settings.init_parts:
        _realign_filters(model, donor)
    if donor.sample_rate != model.sample_rate:
        _LOG.warning("%s was trained at %d Hz, not %d.", settings.init_from, donor.sample_rate, model.sample_rate)
    _LOG.info("Took %d of %d weight tensors from %s.", taken, len(wanted), settings.init_from)
    if settings.sort_filters:
        if not isinstance(getattr(model, "basis", None), LearnedBasis):
            raise SettingError("Training.sort_filters needs a model with a LearnedBasis.")
        model.basis.sort_filters()


def _realign_filters(model: SeparationModel, donor: SeparationModel) -> None:
    """A filter that has become causal keeps each tap's place in time. Taps that it has lost join the nearest one."""
    donors_filters = {
        id(layer.kernel): layer for layer in internals.all_layers(donor) if isinstance(layer, DepthwiseConv)
    }
    offered, names = named_weights(donor), {id(weight): name for name, weight in named_weights(model).items()}
    for layer in internals.all_layers(model):
        old = isinstance(layer, DepthwiseConv) and donors_filters.get(id(offered.get(names[id(layer.kernel)])))
        if old and (old.dilation, old.kernel.shape) == (layer.dilation, layer.kernel.shape):
            places = np.arange(layer.kernel_size) + (old.future - layer.future) // layer.dilation
            kernel = np.zeros(layer.kernel.shape, np.float32)
            np.add.at(kernel, places.clip(0, layer.kernel_size - 1), old.kernel.numpy())
            layer.kernel.assign(kernel)


def _fitted(
    name: str, value: np.ndarray, weight: Any, donor: SeparationModel, model: SeparationModel, seed: int
) -> np.ndarray | None:
    shape = tuple(weight.shape)
    if value.shape == shape:
        return value
    same_width = value.shape[-1:] and value.shape[-1] * model.num_sources == shape[-1] * donor.num_sources
    if "/head/" not in name or value.shape[:-1] != shape[:-1] or not same_width:
        return None
    by_source = value.reshape(*shape[:-1], donor.num_sources, -1)[
        ..., np.arange(model.num_sources) % donor.num_sources, :
    ]
    # Outputs that start as exact copies would get the same gradient for ever.
    repeated = by_source[..., donor.num_sources :, :]
    repeated += np.random.default_rng(seed).normal(0, _SYMMETRY_BREAKING * value.std(), repeated.shape)
    return by_source.reshape(shape)
