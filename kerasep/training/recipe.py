"""Reads a request's gin files into the settings and the model of a run."""

import dataclasses
import logging
from typing import Any

from kerasep import models
from kerasep.config import Config, Training
from kerasep.earlier import runs as earlier_runs
from kerasep.errors import SettingError
from kerasep.losses.hand_over import get_assignment
from kerasep.losses.signal import get_signal_loss
from kerasep.metadata import numbered_names
from kerasep.models import SeparationModel
from kerasep.models.loading import model_of, parse_gin
from kerasep.models.weights import rebuilt
from kerasep.training.experiment import architecture_of
from kerasep.training.request import TrainingRequest
from kerasep.training.run_folder import RunFolder

_LOG = logging.getLogger(__name__)


class Recipe:
    """A run that resumes is read as it began, wherever the packaged files have changed since.

    Attributes:
        config: The parsed files and bindings.
        settings: Its `Training`, with the flags applied.
        is_the_runs_own: Whether it is the operative config of the run that it resumes.
    """

    def __init__(self, request: TrainingRequest, folder: RunFolder) -> None:
        self._folder, self._before = folder, folder.experiment()
        gin_files, bindings = list(request.gin_files), list(request.gin_param)
        self._chooses_defaults = not folder.is_of_an_earlier_release()
        if self._before and folder.is_of_an_earlier_release():
            recorded = self._before.architecture | self._before.settings
            if earlier_runs.recipe_was_replaced(gin_files, recorded):
                _LOG.info("The recipe has changed since this run began, so it goes on by %s.", folder.operative_file)
                gin_files = [str(folder.operative_file)]
            bindings = [*earlier_runs.bindings_it_began_with(gin_files, recorded), *bindings]
        self.is_the_runs_own = bool(self._before) and folder.is_operative_file(gin_files[0])
        self.config: Config = parse_gin(gin_files, bindings)
        self.settings: Training = dataclasses.replace(self.config.training(), **request.overrides)
        for name, value in request.overrides.items():
            self.config.bind(f"Training.{name}", value)
        # SI-SDR is blind to a silent source, and levels that are fitted to the mixture would bring its residue back.
        mixing = self.settings.mixing
        if mixing and (mixing.silent_probability or mixing.sounding_shares) and self._default("PIT.signal_loss", "snr"):
            for system in ("MaskingModel", "Wavesplit"):
                self._default(f"{system}.restore_level", False)

    def models(self, donor: SeparationModel | None) -> tuple[SeparationModel, SeparationModel]:
        """The model to train, in float32 on one device, and the one that the recipe describes.

        They differ when a run resumes in a design that the recipe can no longer give.
        """
        if self.config.has_macro("MODEL") or not (donor or self._before):
            described = model_of(self.config)
        else:
            original = donor or models.load(self._folder.model_file)
            names = self.config.macro("SOURCE_NAMES") or numbered_names(self.config.macro("NUM_SOURCES") or 0)
            described = original.for_sources(names or original.source_names)
        model = described
        if self._before and self.config.has_macro("MODEL") and self._folder.model_file.exists():
            gained = architecture_of(described.get_config()).keys() - self._before.architecture.keys()
            model = rebuilt(models.load(self._folder.model_file)) if gained else described
        if not model.trainable_weights:
            raise SettingError(f"{self.config}: every weight of the model is frozen, so there is nothing to train.")
        if model.metadata.ordered:
            self._default("PIT.assignment", "fixed")
        # Nothing would bring the outputs that SI-SDR trains to the level of the mixture.
        if (model.streamable or model.restore_level is False) and not getattr(model, "consistency", None):
            self._default("PIT.signal_loss", "snr")
        if self._chooses_defaults:
            self._apply_bindings_to_quoted_names()
        return model, described

    def sources_asked_for(self) -> dict[str, Any]:
        """Of a recipe that leaves the rest of the model to `--init_from`."""
        if self.config.has_macro("MODEL"):
            return {}
        names = self.config.macro("SOURCE_NAMES")
        return {"NUM_SOURCES": self.config.macro("NUM_SOURCES"), "SOURCE_NAMES": names and list(names)}

    def _apply_bindings_to_quoted_names(self) -> None:
        """`SNR.cap_db` holds for `'snr'` as it does for `@SNR()`."""
        for setting, named in (("PIT.signal_loss", get_signal_loss), ("PIT.assignment", get_assignment)):
            if isinstance(name := self.config.value_of(setting), str):
                self.config.refer_if_bound(setting, type(named(name)).__name__)

    def _default(self, name: str, value: Any) -> bool:
        return self._chooses_defaults and self.config.set_default(name, value)
