"""From a SOURCE to its blueprint."""

import dataclasses
import hashlib
import logging

from kerasep.errors import ModelError, SettingError
from kerasep.host.files import PathLike
from kerasep.importing import asteroid, sources, speechbrain, torch_files
from kerasep.importing.blueprint import Blueprint
from kerasep.importing.cards import Card
from kerasep.metadata import MAX_SAMPLE_RATE

_LOG = logging.getLogger(__name__)


def read(source: PathLike, sample_rate: int | None = None) -> Blueprint:
    """Detects the kind of a file, a folder or a name on the hub, and reads it. `sample_rate` overrides its own."""
    if sample_rate is not None and not (isinstance(sample_rate, int) and 0 < sample_rate <= MAX_SAMPLE_RATE):
        raise SettingError(f"sample_rate must be a whole number from 1 to {MAX_SAMPLE_RATE}, not {sample_rate!r}.")
    torch_files.import_torch()  # before a download that would be of no use without it
    found = sources.locate(source)
    card = Card.read(found.optional("README.md"))
    if found.entry.suffix.lower() in sources.YAML_SUFFIXES:
        blueprint = speechbrain.read(found)
        weights = found.required(speechbrain.MASKER_FILE)
    else:
        blueprint, weights = asteroid.read(found.entry, found.label, card), found.entry
    if sample_rate is None and blueprint.sample_rate is None:
        raise ModelError(
            f"{found.label}: does not say for certain at what rate it was trained. Give --sample_rate, such as 8000 "
            "or 16000: see its publisher's page."
        )
    if sample_rate and blueprint.sample_rate not in (None, sample_rate):
        _LOG.warning("%s says %d Hz. Taking %d Hz, as asked.", found.label, blueprint.sample_rate, sample_rate)
    with weights.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    provenance = {**found.provenance, "sha256": digest, **blueprint.provenance, **card.provenance}
    return dataclasses.replace(blueprint, sample_rate=sample_rate or blueprint.sample_rate, provenance=provenance)
