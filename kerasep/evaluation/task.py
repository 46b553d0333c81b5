"""A system and the mixtures that it is scored on, checked against each other."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import Any

from kerasep import data
from kerasep.data.mixture_set import spread
from kerasep.data.readers.roles import NOISE, SPEECH
from kerasep.errors import DataError, SettingError
from kerasep.evaluation.estimates import Estimates
from kerasep.evaluation.systems import Model, System
from kerasep.host.files import PathLike
from kerasep.metadata import numbered_names

_CORPUS_RATE = 16000

logger = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Task:
    """One evaluation.

    Attributes:
        data_name: The data as the user named it.
        metrics: What is measured beside SI-SDR.
        settings: How the data was opened, for `summary.json`.
    """

    system: System
    mixtures: data.MixtureSet
    data_name: str
    metrics: Sequence[str] = ()
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if not len(self.mixtures):
            raise DataError(f"{self.data_name}: holds no mixtures.")
        if isinstance(self.system, Model) and self.system.ordered:
            outputs, references = tuple(self.system.separator.source_names), self.mixtures.source_names
            if len(outputs) != self.mixtures.num_sources or references not in (None, outputs):
                held = ", ".join(references) if references else f"{self.mixtures.num_sources} sources"
                raise DataError(
                    f"{self.data_name}: has {held}, and {self.system.name} gives {', '.join(outputs)}. "
                    "A model with named outputs needs data with the same sources."
                )

    @property
    def roles(self) -> Sequence[str]:
        """The names of the references, if the model or the data gives each a role."""
        if isinstance(self.system, Model) and self.system.ordered:
            return self.system.separator.source_names
        return self.mixtures.source_names or ()

    @property
    def scored_roles(self) -> Sequence[str]:
        """Another system's files may hold only some of the roles."""
        return (self.system.scored if isinstance(self.system, Estimates) else ()) or self.roles

    @property
    def source_names(self) -> Sequence[str]:
        return self.roles or numbered_names(self.mixtures.num_sources)


@dataclasses.dataclass(frozen=True)
class DataOptions:
    """How to open DATA, named as the flags of `kerasep evaluate` are."""

    split: str = "test"
    task: str = "clean"
    mode: str = "min"
    data_root: Sequence[str] = ()
    limit: int | None = None
    num_sources: int | None = None
    sample_rate: int | None = None
    source_names: Sequence[str] | None = None
    noise: str | None = None
    rooms: str | None = None


def open_task(system: System, path: PathLike | data.MixtureSet, metrics: Sequence[str], options: DataOptions) -> Task:
    """Opens data at the rate and channel count of a model or of --estimates. An oracle takes it as it is."""
    rate, names, channels = options.sample_rate, options.source_names, None
    outputs = options.num_sources or len(names or ()) or 2
    if isinstance(system, Model):
        if rate or names:
            raise SettingError(
                "--sample_rate and --source_names are for oracles and --estimates. A model carries its own."
            )
        metadata = system.separator.metadata
        rate, channels, outputs = metadata.sample_rate, metadata.channels, metadata.num_sources
        names = metadata.source_names if metadata.ordered else None
    shared: dict[str, Any] = {key: getattr(options, key) for key in ("split", "task", "mode", "data_root")}
    mixtures = data.open_data(path, sample_rate=rate, source_names=names, **shared)
    if isinstance(system, Estimates):
        if system.is_denoiser and isinstance(mixtures, data.MixtureSet) and not mixtures.source_names:
            mixtures = data.open_data(path, sample_rate=rate, source_names=(SPEECH, NOISE), **shared)
        if isinstance(mixtures, data.Corpus):
            raise DataError(
                f"{path}: is a corpus, which has no fixed mixtures that --estimates could be the outputs of."
            )
        header = system.find(spread(mixtures, options.limit), named_by_user=bool(names))
        channels = header.channels
        if rate is None:
            rate = header.sample_rate
            if mixtures.extent(0)[1] != rate:
                logger.info("Scoring at %d Hz, the rate of the estimates.", rate)
            mixtures = data.open_data(mixtures, sample_rate=rate)
    if isinstance(mixtures, data.Corpus):
        rate = rate or _CORPUS_RATE
        mixtures = data.examples(
            path,
            sample_rate=rate,
            num_sources=outputs,
            channels=channels,
            source_names=names,
            count=options.limit,
            mixing=data.Mixing(**{key: folder for key in ("noise", "rooms") if (folder := getattr(options, key))}),
            **shared,
        )
    elif options.noise or options.rooms:
        raise SettingError(f"--noise and --rooms are for a folder of speakers, and {path} holds finished mixtures.")
    else:
        mixtures.channels = channels or mixtures.channels
        mixtures = spread(mixtures, options.limit)
        if isinstance(system, Estimates):
            system.line_up(mixtures)
    settings = {key: getattr(options, key) for key in ("split", "task", "mode", "limit", "noise", "rooms")}
    return Task(system, mixtures, str(path), metrics, {**settings, "sample_rate": rate})
