"""What a checkpoint comes to, in kerasep's terms."""

import dataclasses
from typing import Any

import numpy as np

Weights = dict[str, np.ndarray]
"""Values by their path in a layer, as `models.weights.named_weights` gives it."""


@dataclasses.dataclass(frozen=True)
class Blueprint:
    """A `MaskingModel` on a `LearnedBasis`.

    Attributes:
        masker: The name of a class in `kerasep.layers`.
        sample_rate: None if the checkpoint does not say.
        provenance: As in `Metadata`.
    """

    basis_arguments: dict[str, Any]
    masker: str
    masker_arguments: dict[str, Any]
    weights: Weights
    source_names: tuple[str, ...]
    sample_rate: int | None
    provenance: dict[str, str]


def under(path: str, weights: Weights) -> Weights:
    """A layer's weights, as its parent names them."""
    return {f"{path}/{name}": value for name, value in weights.items()}
