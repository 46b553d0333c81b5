"""Writes an export in a scratch folder, checks it, and only then puts it in its place."""

import logging
import math
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from kerasep.backends.tensorflow import modes
from kerasep.conversion import calibration, gpu, micro, parity, profiling, quantization, saved_model, tflite
from kerasep.conversion.flatbuffer import Flatbuffer
from kerasep.conversion.plan import Plan
from kerasep.conversion.request import ExportRequest
from kerasep.conversion.summary import Summary
from kerasep.data import MixtureSet
from kerasep.errors import DataError
from kerasep.evaluation.trial import Trial
from kerasep.host import files
from kerasep.runtime import Separator
from kerasep.runtime.backends.backend import DEFAULT, STREAM, Backend
from kerasep.runtime.backends.litert import LiteBackend
from kerasep.runtime.backends.opening import open_backend
from kerasep.runtime.stream import streamed

logger = logging.getLogger(__name__)

# Quantising is meant to lose precision, so its floors only catch a file that no longer separates as the model does.
_FLOORS_DB = {"none": parity.FLOOR_DB, "float16": 20.0, "dynamic": 6.0, "int8": 0.0}
_CALIBRATION_MIXTURES = 16
_GPU_SECONDS, _GPU_FLOOR_DB = 4, 30.0


@modes.for_cpu()
def export(model: Any, request: ExportRequest, examples: MixtureSet | None = None) -> Summary:
    """Writes `model` as `request` asks. `examples` calibrate int8, and show what the export costs in SI-SDRi."""
    request.check_calibration(bool(examples))
    model = model.at_rate(request.sample_rate or model.sample_rate)
    plan = _plan(model, request)
    reference, floor_db = parity.trials(plan), _floor_db(request.quantize, request.target)
    with files.naming(tempfile.gettempdir()), tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch) / "model"
        if request.is_tflite:
            _write_tflite(plan, draft, request, reference, examples)
            backend: Backend = LiteBackend(draft, threads=1, name=str(request.output))
        else:
            logger.info("Saving the graphs.")
            saved_model.write(plan, draft)
            backend = open_backend(draft)
        logger.info("Checking the export against Keras.")
        path = request.output if request.is_tflite else saved_model.next_version(request.output)
        if request.is_tflite:
            agreement_db = parity.check_tflite(draft, plan, reference, floor_db)
        else:
            agreement_db = parity.check(backend, plan, reference)
        on_micro = micro.MicroBackend(draft, str(request.output)) if request.target == "micro" else None
        if on_micro:
            agreement_db = min(agreement_db, parity.check(on_micro, plan, reference))
        summary = Summary(
            path=path,
            metadata=plan.metadata,
            size=sum(file.stat().st_size for file in (draft, *draft.rglob("*")) if file.is_file()),
            agreement_db=agreement_db,
            speed=None if on_micro else profiling.speed(backend, plan),
            arena_bytes=on_micro.arena_bytes if on_micro else None,
            float16_db=_in_float16(draft, reference) if request.target == "gpu" else None,
            clustered_db=parity.clustered_agreement(backend, reference) if plan.clusters else None,
            coverage=_coverage(draft, plan) if request.is_tflite and request.target == "cpu" else {},
            block_seconds=profiling.block_seconds(backend, plan) if request.streams else None,
            si_sdr_i=(_score(open_backend(model), examples), _score(backend, examples)) if examples else None,
            mixtures=len(examples or ()),
            magnifies_rounding=agreement_db < floor_db,
        )
        with files.atomic(path) as partial:
            shutil.move(draft, partial)
    return summary


def _plan(model: Any, request: ExportRequest) -> Plan:
    samples = request.samples or (_GPU_SECONDS * model.sample_rate if request.target == "gpu" else None)
    plan = Plan.of(model, samples, request.streams, request.block_length)
    if request.target == "micro":
        micro.runtime()
        return plan.only(STREAM)
    return gpu.within_range(plan) if request.target == "gpu" else plan


def _floor_db(quantize: str, target: str) -> float:
    """A GPU's file has larger epsilons than its model."""
    return min(_FLOORS_DB[quantize], _GPU_FLOOR_DB if target == "gpu" else math.inf)


def _in_float16(draft: Path, reference: list[parity.Trial]) -> float:
    rounding = draft.with_name("rounding")
    rounding.write_bytes(gpu.rounding_to_float16(draft.read_bytes()))
    return parity.least_on_speech(LiteBackend(rounding, threads=1, xnnpack=False), reference)


def _write_tflite(
    plan: Plan, path: Path, request: ExportRequest, reference: list[parity.Trial], examples: MixtureSet | None
) -> None:
    logger.info("Converting to TFLite.")
    content, quantize = tflite.convert(plan, request.target), request.quantize
    path.write_bytes(content)
    if quantize == "none":
        return
    # A fault in converting must not pass for quantisation noise.
    parity.check_tflite(path, plan, reference, _floor_db("none", request.target))
    file = Flatbuffer(content)
    if quantize == "int8" and examples:
        logger.info("Calibrating.")
        spread = np.linspace(0, len(examples) - 1, min(len(examples), _CALIBRATION_MIXTURES)).round()
        mixtures = (examples[int(index)].mixture for index in spread)
        quantization.to_int8(file, calibration.activation_ranges(content, plan, mixtures))
    elif quantize == "dynamic":
        quantization.to_int8(file)
    else:
        quantization.to_float16(file)
    path.write_bytes(file.to_bytes())


def _coverage(path: Path, plan: Plan) -> dict[str, profiling.Coverage]:
    return {name: profiling.coverage(path.read_bytes(), name) for name in (DEFAULT, STREAM) if name in plan.entries}


def _score(backend: Backend, examples: MixtureSet) -> float:
    """The mean SI-SDR improvement, as `kerasep evaluate` takes it."""
    logger.info("Scoring %s on %d mixtures.", backend.name, len(examples))
    separator, means = Separator(backend), []
    for example in examples:
        if DEFAULT in backend.signatures:
            outputs = separator.separate(example.mixture, example.sample_rate)
        else:
            outputs = streamed(separator.stream(example.sample_rate), example.mixture)
        scores = Trial.match(example, outputs, ordered=backend.metadata.ordered).scores().values()
        if improvements := [score["si_sdr_i"] for score in scores if "si_sdr_i" in score]:
            means.append(np.mean(improvements))
    if not means:
        raise DataError("--data holds no mixture of two audible sources, so there is nothing to score.")
    return float(np.mean(means))
