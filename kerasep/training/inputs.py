"""Opens the data of a run as its model and settings need it."""

import contextlib
import logging
from pathlib import Path
from typing import Any

from kerasep import data
from kerasep.config import Training
from kerasep.errors import DataError
from kerasep.models import SeparationModel
from kerasep.training import fingerprints
from kerasep.training.experiment import INIT_FROM
from kerasep.training.request import TrainingRequest

_LOG = logging.getLogger(__name__)
_CLIPS = Path(__file__).resolve().parent.parent / "clips"
_NOISE = ("noise", "noise_snr_db", "noise_probability")
_ROOMS = ("rooms", "room_rt60", "room_probability", "dry_targets")
_DEFINE_THE_TASK = ("roles", *_NOISE, *_ROOMS)


class Inputs:
    """Holds the `batches` to train on, and the `examples` to validate on, or None."""

    def __init__(self, request: TrainingRequest, settings: Training, model: SeparationModel) -> None:
        self._init_from, self._mixing = settings.init_from, settings.mixing or data.Mixing()
        self._train, self._valid = request.train_data or str(_CLIPS / "train"), request.valid_data
        if request.train_data is None:
            _LOG.info("No --train_data: training on the embedded synthetic clips, which only show that things work.")
            self._valid = self._valid or str(_CLIPS / "valid")
        self._channels = model.channels
        self._opening: dict[str, Any] = {
            "sample_rate": model.sample_rate,
            "num_sources": model.num_sources,
            "source_names": model.source_names if model.metadata.ordered else None,
            "task": request.task,
            "data_root": request.data_root,
        }
        self.batches = data.training_batches(
            self._train,
            channels=model.channels,
            seconds=settings.seconds,
            batch_size=settings.batch_size,
            mixing=settings.mixing,
            seed=settings.seed,
            **self._opening,
        )
        if model.needs_speakers:
            self._check_speakers(model)
        self.examples = self._examples(self._valid, "valid") if self._valid else self._own_validation_split()

    def fingerprints(self) -> dict[str, list[fingerprints.Fingerprint]]:
        opening = {**self._opening, "roles": self._mixing.roles}
        valid = [] if self.examples is None else [self._valid or self._train]
        found = {
            "--train_data": [fingerprints.of_data(self._train, split="train", **opening)],
            "--valid_data": [fingerprints.of_data(path, split="valid", **opening) for path in valid],
            INIT_FROM: [fingerprints.of_model(self._init_from)] if self._init_from else [],
        }
        for name in ("noise", "rooms"):
            folders = getattr(self._mixing, name) or []
            found[f"Mixing.{name}"] = list(
                map(fingerprints.of_folder, [folders] if isinstance(folders, str) else folders)
            )
        return found

    def _examples(self, path: str, split: str) -> data.MixtureSet:
        mixing = data.Mixing(**{name: getattr(self._mixing, name) for name in _DEFINE_THE_TASK})
        return data.examples(path, split=split, mixing=mixing, channels=self._channels, **self._opening)

    def _own_validation_split(self) -> data.MixtureSet | None:
        with contextlib.suppress(DataError):
            train, valid = (self._examples(self._train, split) for split in ("train", "valid"))
            # Data that has no splits gives the same for both.
            if list(train.names) != list(valid.names):
                return valid
        _LOG.info("No --valid_data: the run's model will be the latest, not the best.")
        return None

    def _check_speakers(self, model: SeparationModel) -> None:
        if (count := self.batches.num_speakers) < model.num_sources:
            found = f"has {count} speaker(s)" if count else "has no speaker labels"
            raise DataError(
                f"{self._train}: {found}, and {type(model).__name__} needs at least {model.num_sources}. "
                "Give a folder with a subfolder for each speaker."
            )
