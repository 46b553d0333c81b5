"""Models from other toolkits' checkpoints."""

from kerasep import importing, layers
from kerasep.host.files import PathLike
from kerasep.models.masking import MaskingModel
from kerasep.models.weights import named_weights

# These networks were trained on recordings as they are, and their norms' epsilons make the level matter a little.
_ORDINARY_LEVELS = (0.005, 32768.0)


def from_checkpoint(source: PathLike, sample_rate: int | None = None) -> MaskingModel:
    """Converts Asteroid's `ConvTasNet` or `DPRNNTasNet`, or SpeechBrain's SepFormer. It needs the extra `import`.

    Args:
        source: A checkpoint file, a folder, or a name on the Hugging Face hub.
        sample_rate: In Hz, for a checkpoint that states none or a wrong one.
    """
    return build(importing.read(source, sample_rate))


def build(blueprint: importing.Blueprint) -> MaskingModel:
    model = MaskingModel(
        layers.LearnedBasis(**blueprint.basis_arguments, pad_edges=False, pad_end=False),
        # Without recomputing, fine-tuning at the default batch size would take tens of gigabytes.
        getattr(layers, blueprint.masker)(**blueprint.masker_arguments, recompute=True),
        sample_rate=blueprint.sample_rate,
        source_names=blueprint.source_names,
        level_range=_ORDINARY_LEVELS,
        provenance=blueprint.provenance,
    )
    weights = named_weights(model)
    if unmatched := weights.keys() ^ blueprint.weights.keys():
        raise AssertionError(f"The importer and the layers disagree about {sorted(unmatched)}.")
    for name, weight in weights.items():
        weight.assign(blueprint.weights[name])
    return model
