"""A shape that would broadcast into a wrong result is refused."""

import keras
import pytest

import kerasep
from kerasep import layers, losses
from tests.signals import noise


def masked(basis):
    def apply(masks):
        return basis.apply_masks(basis(noise(3, 20, 1)), masks)

    return apply


def improvement(references, mixture):
    losses.SISDRImprovement().update_state(references, references, mixture=mixture)


CASES = {
    "a mono mixture for sources with a channel": (layers.MixtureConsistency, (1, 2, 8, 1), (1, 8)),
    "a mixture with a channel for mono sources": (layers.MixtureConsistency, (1, 2, 8), (1, 8, 1)),
    "one mixture for two examples": (layers.MixtureConsistency, (2, 2, 8), (1, 8)),
    "weights that would fall on the samples": (layers.MixtureConsistency, (2, 2, 2), (2, 2), (2,)),
    "weights with an axis too many": (layers.MixtureConsistency, (1, 2, 8), (1, 8), (1, 2, 8, 1)),
    "a grid to modulate": (layers.FiLM, (3, 3, 5, 4), (3, 2)),
    "a condition for each frame": (layers.FiLM, (1, 5, 4), (1, 5, 2)),
    "one weight for all the points": (lambda: layers.KMeans(2), (1, 6, 2), (1, 1)),
    "masks without their axis of sources": (lambda: masked(layers.STFTBasis(8)), (3, 6, 5)),
    "masks of one frame": (lambda: masked(layers.LearnedBasis(4, 8)), (3, 2, 1, 4)),
    "filters without their axis of sources": (lambda: masked(layers.ComplexSTFTBasis(window_length=8)), (3, 6, 30)),
    "a mixture with a channel to improve on": (lambda: improvement, (1, 2, 8), (1, 8, 1)),
    **{
        f"{kind.__name__}.{method} {what}": (lambda kind=kind, method=method: getattr(kind(), method), *shapes)
        for kind in (losses.SISDR, losses.SNR, losses.MAE, losses.MSE)
        for method in ("paired", "pairwise")
        for what, shapes in {"of other batches": [(1, 2, 8), (3, 2, 8)], "of no sources": [(2, 8), (2, 8)]}.items()
    },
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_refused_by_its_shape(name):
    make, *shapes = CASES[name]
    with pytest.raises(kerasep.Error, match="must have the shape"):
        make()(*(keras.ops.convert_to_tensor(noise(*shape)) for shape in shapes))
