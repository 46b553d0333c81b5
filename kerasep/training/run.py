"""Puts a run together from a request: devices, data, model and folder."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras

from kerasep import models
from kerasep.config import Config, Training
from kerasep.errors import SettingError, TrainingError
from kerasep.host import files, memory
from kerasep.layers import internals
from kerasep.models import SeparationModel
from kerasep.models.weights import rebuilt
from kerasep.training.devices import Devices
from kerasep.training.experiment import INIT_FROM, Experiment, architecture_of, settings_in
from kerasep.training.inputs import Inputs
from kerasep.training.loop import Loop
from kerasep.training.progress import SCORE, Progress
from kerasep.training.recipe import Recipe
from kerasep.training.request import TrainingRequest
from kerasep.training.run_folder import RunFolder
from kerasep.training.validation import Validator
from kerasep.training.warm_start import warm_start

_LOG = logging.getLogger(__name__)


@memory.collecting_rarely()
def train(request: TrainingRequest) -> Path:
    """Trains or resumes a run, and returns the path of its model."""
    internals.check_versions()
    recipe = Recipe(request, RunFolder(request.folder, is_chief=False))
    config, settings = recipe.config, recipe.settings
    devices = devices_for(settings)
    devices.announce()
    if settings.batch_size % (parts := devices.num_replicas * settings.micro_batches):
        raise SettingError(f"Training.batch_size must be a multiple of devices × micro_batches, which is {parts}.")
    folder = RunFolder(request.folder, devices.is_chief)

    donor = models.load(settings.init_from) if settings.init_from and not folder.has_checkpoint() else None
    plain, described = recipe.models(donor)
    architecture = architecture_of(described.get_config())
    inputs = Inputs(request, settings, plain)
    if plain.needs_speakers:
        architecture["num_speakers"] = inputs.batches.num_speakers
        plain = rebuilt(plain, num_speakers=inputs.batches.num_speakers)
        if config.has_macro("MODEL"):
            config.bind(f"{type(described).__name__}.num_speakers", inputs.batches.num_speakers)
    validator = None if inputs.examples is None else Validator(plain, inputs.examples, settings, devices)

    with files.naming(folder.path), devices.explaining_failures():
        model = compiled_model(plain, settings, devices, config)
        if donor:
            warm_start(model, donor, settings)
        flags = {"--task": request.task, **recipe.sources_asked_for()}
        experiment = Experiment(architecture, settings_in(config.operative()) | flags, inputs.fingerprints())
        if recipe.is_the_runs_own and not request.init_from:
            del experiment.inputs[INIT_FROM]
        if not folder.has_checkpoint() and (unused := config.unused(request.gin_param)):
            _LOG.warning("This run builds no %s, so a --gin_param has no effect.", " and no ".join(unused))
        with folder.claimed():
            _check_it_is_the_same(folder, experiment, config)
            if not folder.has_checkpoint():
                folder.describe(experiment, config.operative())
            _run(Loop(model, plain, settings, devices, folder, validator), folder, experiment, inputs, settings)
    return folder.model_file


def _check_it_is_the_same(folder: RunFolder, experiment: Experiment, config: Config) -> None:
    if (before := folder.experiment()) and (difference := before.difference(experiment, config.default_of)):
        raise TrainingError(
            f"{folder.path}: {difference}. For a new run, choose another --model_dir; --init_from={folder.path} can "
            f"take its weights. To resume this one, give --gin_file={folder.operative_file} and its data."
        )


def _run(loop: Loop, folder: RunFolder, experiment: Experiment, inputs: Inputs, settings: Training) -> None:
    start = loop.progress.step
    finished = loop.progress.reason_to_end(settings)
    if not finished:
        if start:
            folder.note_resumption(experiment, settings)
        _LOG.info("%s %s: %s.", f"Resuming at step {start} in" if start else "Training in", folder.path, loop)
    reason = loop.run(inputs.batches)
    if finished:
        _LOG.info("%s had %s already, so no step was taken. Raise its limits to go on.", folder.path, reason)
    else:
        _LOG.info("Stopped at step %d: %s.", loop.progress.step, reason)
    _say_which_weights_won(loop.progress, settings)


def _say_which_weights_won(progress: Progress, settings: Training) -> None:
    best = next((row for row in progress.rows if row.get(SCORE) == progress.best), None)
    if best and best["step"]:
        _LOG.info("The model is that of step %d, with %.2f dB on validation.", best["step"], progress.best)
    elif best:
        _LOG.warning(
            "The starting weights won: no later step beat their %.2f dB on validation, so the model holds the weights "
            "of %s unchanged. Try a lower learning rate or more varied data.",
            progress.best,
            settings.init_from,
        )


def devices_for(settings: Training) -> Devices:
    """Imports only the back end that Keras runs on."""
    backend = keras.config.backend()
    if backend == "tensorflow":
        from kerasep.training.tensorflow_devices import TensorFlowDevices

        return TensorFlowDevices(settings)
    if backend == "jax":
        from kerasep.training.jax_devices import JaxDevices

        return JaxDevices(settings)
    raise SettingError(f"kerasep train runs on TensorFlow or JAX, not {backend}. There, use model.fit.")


def compiled_model(plain: SeparationModel, settings: Training, devices: Devices, config: Config) -> SeparationModel:
    keras.utils.set_random_seed(settings.seed)
    with devices.scope(), _policy(devices.dtype_policy()), config.building():
        model = type(plain).from_config(_without_dtypes(plain.get_config()))
        model.compile(
            settings.optimizer(),
            settings.loss and settings.loss(),
            micro_batches=settings.micro_batches,
            micro_batch_clipnorm=settings.micro_batch_clipnorm,
            jit_compile=False,
        )
    return model


def _without_dtypes(config: Any) -> Any:
    """Layers that are made from this take the global dtype policy."""
    if not isinstance(config, dict):
        return config
    return {key: _without_dtypes(value) for key, value in config.items() if key != "dtype"}


@contextlib.contextmanager
def _policy(name: str) -> Iterator[None]:
    before = keras.config.dtype_policy()
    keras.config.set_dtype_policy(name)
    try:
        yield
    finally:
        keras.config.set_dtype_policy(before)
