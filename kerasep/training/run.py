"""Puts a run together from a request: devices, data, model and folder."""

import contextlib
import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras

from kerasep import data, files, memory
from kerasep.config import Config, Training
from kerasep.errors import DataError, SettingError
from kerasep.layers import internals
from kerasep.metadata import numbered_names
from kerasep.models import SeparationModel
from kerasep.models.loading import model_of, parse_gin
from kerasep.models.weights import rebuilt
from kerasep.training import hardware
from kerasep.training.devices import Devices
from kerasep.training.loop import Loop
from kerasep.training.request import TrainingRequest
from kerasep.training.run_folder import RunFolder, architecture_of
from kerasep.training.validation import Validator
from kerasep.training.warm_start import best_donor, load_donors, warm_start

_LOG = logging.getLogger(__name__)
_CLIPS = Path(__file__).resolve().parent.parent / "clips"
_NOISE = ("noise", "noise_snr_db", "noise_probability")
_ROOMS = ("rooms", "room_rt60", "room_probability", "dry_targets")
_DEFINE_THE_TASK = ("roles", *_NOISE, *_ROOMS)


@memory.collecting_rarely()
def train(request: TrainingRequest) -> Path:
    """Trains or resumes a run, and returns the path of its model."""
    internals.check_versions()
    config = parse_gin(request.gin_files, [*request.gin_param, *RunFolder(request.folder, False).bindings_to_resume()])
    settings = dataclasses.replace(config.training(), **request.overrides)
    for name, value in request.overrides.items():
        config.bind(f"Training.{name}", value)
    devices = Devices(settings.peer_timeout_seconds)
    hardware.announce(devices.worker, devices.num_workers)
    if settings.batch_size % (parts := devices.num_replicas * settings.micro_batches):
        raise SettingError(f"Training.batch_size must be a multiple of devices × micro_batches, which is {parts}.")
    request = _with_default_data(request)
    folder = RunFolder(request.folder, devices.is_chief)

    resuming = folder.has_checkpoint()
    needs_donor = not (resuming and config.has_macro("MODEL"))
    donors = load_donors(settings.init_from) if settings.init_from and needs_donor else []
    plain = _plain_model(config, donors, folder)
    if not plain.trainable_weights:
        raise SettingError(f"{config}: every weight of the model is frozen, so there is nothing to train.")
    batches = training_batches(request, settings, plain)
    if plain.needs_speakers:
        _check_speakers(batches.num_speakers, plain, request)
        config.bind(f"{type(plain).__name__}.num_speakers", batches.num_speakers)
        plain = rebuilt(plain, num_speakers=batches.num_speakers)
    examples = _validation_examples(request, settings, plain)
    validator = None if examples is None else Validator(plain, examples, settings, devices)

    with files.naming(folder.path), folder.claimed(), devices.explaining_failures():
        model = compiled_model(plain, settings, devices, config)
        folder.check_and_describe(architecture_of(plain.get_config()), config.operative())
        if donors and not resuming:
            warm_start(model, best_donor(donors, model), settings)
        loop = Loop(model, plain, settings, devices, folder, validator)
        start = loop.progress.step
        _LOG.info(
            "%s %s: %s parameters, %d device(s).",
            f"Resuming at step {start} in" if start else "Training in",
            folder.path,
            f"{plain.count_params():,}",
            devices.num_replicas,
        )
        reason = loop.run(
            devices.distribute(lambda shard: batches.dataset(speakers=plain.needs_speakers, start=start, shard=shard))
        )
    _LOG.info("Stopped at step %d: %s.", loop.progress.step, reason)
    return folder.model_file


def _with_default_data(request: TrainingRequest) -> TrainingRequest:
    if request.train_data is not None:
        return request
    _LOG.info("No --train_data: training on the embedded synthetic clips, which only show that things work.")
    return dataclasses.replace(
        request, train_data=str(_CLIPS / "train"), valid_data=request.valid_data or str(_CLIPS / "valid")
    )


def _plain_model(config: Config, donors: list[SeparationModel], folder: RunFolder) -> SeparationModel:
    """The model in float32 on one device: the gin file's, or else the one to fine-tune, as the run began with it."""
    if config.has_macro("MODEL") or not donors:
        return model_of(config)
    donor = min(donors, key=lambda one: len(folder.differences(architecture_of(one.get_config()))))
    names = config.macro("SOURCE_NAMES") or numbered_names(config.macro("NUM_SOURCES") or 0) or donor.source_names
    return rebuilt(donor, num_sources=len(names), source_names=names)


def compiled_model(plain: SeparationModel, settings: Training, devices: Devices, config: Config) -> SeparationModel:
    keras.utils.set_random_seed(settings.seed)
    policy = "float32" if hardware.rounds_only_products(settings) else settings.precision
    with devices.strategy.scope(), _policy(policy), config.building():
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


def _data_arguments(request: TrainingRequest, model: SeparationModel) -> dict[str, Any]:
    return {
        "sample_rate": model.sample_rate,
        "num_sources": model.num_sources,
        "channels": model.channels,
        "source_names": model.source_names if model.metadata.ordered else None,
        "task": request.task,
        "data_root": request.data_root,
    }


def training_batches(request: TrainingRequest, settings: Training, model: SeparationModel) -> Any:
    return data.training_batches(
        str(request.train_data),
        seconds=settings.seconds,
        batch_size=settings.batch_size,
        mixing=settings.mixing,
        seed=settings.seed,
        **_data_arguments(request, model),
    )


def _validation_examples(
    request: TrainingRequest, settings: Training, model: SeparationModel
) -> data.MixtureSet | None:
    arguments = _data_arguments(request, model)
    mixing = data.Mixing(**{name: getattr(settings.mixing or data.Mixing(), name) for name in _DEFINE_THE_TASK})
    if request.valid_data:
        return data.examples(request.valid_data, split="valid", mixing=mixing, **arguments)
    with contextlib.suppress(DataError):
        train, valid = (
            data.examples(str(request.train_data), split=split, mixing=mixing, **arguments)
            for split in ("train", "valid")
        )
        # Data that has no splits gives the same for both.
        if list(train.names) != list(valid.names):
            return valid
    _LOG.info("No --valid_data: the run's model will be the latest, not the best.")
    return None


def _check_speakers(num_speakers: int, model: SeparationModel, request: TrainingRequest) -> None:
    if num_speakers < model.num_sources:
        found = f"has {num_speakers} speaker(s)" if num_speakers else "has no speaker labels"
        raise DataError(
            f"{request.train_data}: {found}, and {type(model).__name__} needs at least {model.num_sources}. "
            "Give a folder with a subfolder for each speaker."
        )
