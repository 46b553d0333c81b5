"""Opens the data of a run as its model and settings need it."""

import contextlib
import dataclasses
import logging
from pathlib import Path
from typing import Any

from kerasep import data
from kerasep.config import Training
from kerasep.data.mixing.batches import Batches
from kerasep.data.mixing.partly_labelled import PartlyLabelled
from kerasep.errors import DataError, SettingError
from kerasep.losses import MixIT
from kerasep.models import SeparationModel
from kerasep.training import fingerprints
from kerasep.training.experiment import INIT_FROM
from kerasep.training.request import TrainingRequest

_LOG = logging.getLogger(__name__)
_CLIPS = Path(__file__).resolve().parent.parent / "clips"
_NOISE = ("noise", "noise_snr_db", "noise_probability")
_ROOMS = ("rooms", "room_rt60", "room_probability", "dry_targets")
_DEFINE_THE_TASK = ("roles", "unlabelled", *_NOISE, *_ROOMS)


class Inputs:
    """Holds the `batches` to train on, and the `examples` to validate on, or None."""

    def __init__(self, request: TrainingRequest, settings: Training, model: SeparationModel) -> None:
        self._init_from, self._mixing = settings.init_from, settings.mixing or data.Mixing()
        train, self._valid = (
            _given(request.train_data, settings.train_data),
            _given(request.valid_data, settings.valid_data),
        )
        self._train = _given(train, str(_CLIPS / "train"))
        if train is None:
            _LOG.info("No --train_data: training on the embedded synthetic clips, which only show that things work.")
            self._valid = _given(self._valid, str(_CLIPS / "valid"))
        self._channels = model.channels
        self._opening: dict[str, Any] = {
            "sample_rate": model.sample_rate,
            "num_sources": model.num_sources,
            "source_names": model.source_names if model.metadata.ordered else None,
            "task": request.task,
            "data_root": request.data_root,
        }
        self._unlabelled = settings.unlabelled_data
        self.batches = self._batches(settings, model)
        if model.needs_speakers:
            self._check_speakers(model)
        self.examples = self._own_validation_split() if self._valid is None else self._examples(self._valid, "valid")

    def _batches(self, settings: Training, model: SeparationModel) -> Batches:
        def opened(path: Any, mixing: data.Mixing | None, **changes: Any) -> Batches:
            changes.update(channels=model.channels, seconds=settings.seconds, batch_size=settings.batch_size)
            return data.training_batches(path, mixing=mixing, seed=settings.seed, **self._opening | changes)

        if not (settings.loss and isinstance(settings.loss(), MixIT)):
            if self._unlabelled:
                raise SettingError("Training.unlabelled_data needs the loss MixIT. Add --gin_file=mixit.gin.")
            return opened(self._train, settings.mixing, num_sources=settings.num_talkers or model.num_sources)
        if model.metadata.ordered or model.num_sources < 3:
            raise SettingError("MixIT needs three or more outputs without names. Set NUM_SOURCES = 4.")
        self._mixing = dataclasses.replace(self._mixing, unlabelled=True)
        both_sound = dataclasses.replace(self._mixing, silent_probability=0.0, sounding_shares=())
        pairs = opened(self._unlabelled or self._train, both_sound, num_sources=2)
        if not self._unlabelled:
            return pairs
        return PartlyLabelled(opened(self._train, settings.mixing), pairs, settings.unlabelled_share)

    def fingerprints(self) -> dict[str, list[fingerprints.Fingerprint]]:
        opening = {**self._opening, "roles": self._mixing.roles}
        train = fingerprints.opened(self._train, split="train", **opening)
        valid = [] if self.examples is None else [_given(self._valid, self._train)]
        found = {
            "--train_data": [fingerprints.of_data(str(self._train), train)],
            "--valid_data": [
                fingerprints.of_data(str(one), fingerprints.opened(one, split="valid", **opening)) for one in valid
            ],
            INIT_FROM: [fingerprints.of_model(self._init_from)] if self._init_from else [],
        }
        if self._unlabelled:
            found["Training.unlabelled_data"] = [fingerprints.of_folder(self._unlabelled, self._unlabelled)]
        pack = train.pack if isinstance(train, data.Corpus) else None
        for setting in ("noise", "rooms"):
            folders = getattr(self._mixing, setting) or []
            names = [folders] if isinstance(folders, str) else folders
            found[f"Mixing.{setting}"] = list(map(fingerprints.of_folder, names, pack.found(names) if pack else names))
        return found

    def _examples(self, path: str | data.MixtureSet, split: str) -> data.MixtureSet:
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


def _given(*choices: Any) -> Any:
    """The first that is not None. An empty path or set is a mistake that its reader names."""
    return next((choice for choice in choices if choice is not None), None)
