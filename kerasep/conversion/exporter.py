"""Writes an export in a scratch folder, checks it, and only then puts it in its place."""

import logging
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from kerasep import files
from kerasep.backends.tensorflow import modes
from kerasep.conversion import calibration, parity, profiling, quantization, saved_model, tflite
from kerasep.conversion.flatbuffer import Flatbuffer
from kerasep.conversion.plan import DEFAULT, STREAM, Plan
from kerasep.conversion.request import ExportRequest
from kerasep.conversion.summary import Summary
from kerasep.data import MixtureSet
from kerasep.errors import DataError
from kerasep.evaluation.trial import Trial
from kerasep.runtime import Separator
from kerasep.runtime.backends.backend import Backend
from kerasep.runtime.backends.litert import LiteBackend
from kerasep.runtime.backends.opening import open_backend

logger = logging.getLogger(__name__)

# Quantising is meant to lose precision, so its floors only catch a file that no longer separates as the model does.
_FLOORS_DB = {"none": parity.FLOOR_DB, "float16": 20.0, "dynamic": 6.0, "int8": 0.0}
_CALIBRATION_MIXTURES = 16


@modes.for_cpu()
def export(model: Any, request: ExportRequest, examples: MixtureSet | None = None) -> Summary:
    """Writes `model` as `request` asks. `examples` calibrate int8, and show what the export costs in SI-SDRi."""
    request.check_calibration(bool(examples))
    plan = Plan.of(model, request.samples, request.streaming, request.block_length)
    reference = parity.trials(plan)
    with files.naming(tempfile.gettempdir()), tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch) / "model"
        if request.is_tflite:
            _write_tflite(plan, draft, request.quantize, reference, examples)
            backend: Backend = LiteBackend(draft, threads=1, name=str(request.output))
        else:
            logger.info("Saving the graphs.")
            saved_model.write(plan, draft)
            backend = open_backend(draft)
        logger.info("Checking the export against Keras.")
        path = request.output if request.is_tflite else saved_model.next_version(request.output)
        if request.is_tflite:
            agreement_db = parity.check_tflite(draft, plan, reference, _FLOORS_DB[request.quantize])
        else:
            agreement_db = parity.check(backend, plan, reference)
        summary = Summary(
            path=path,
            metadata=plan.metadata,
            size=sum(file.stat().st_size for file in (draft, *draft.rglob("*")) if file.is_file()),
            agreement_db=agreement_db,
            speed=profiling.speed(backend, plan),
            clustered_db=parity.clustered_agreement(backend, reference) if plan.clusters else None,
            coverage=_coverage(draft, plan) if request.is_tflite else {},
            block_seconds=profiling.block_seconds(backend, plan) if request.streaming else None,
            si_sdr_i=(_score(open_backend(model), examples), _score(backend, examples)) if examples else None,
            mixtures=len(examples or ()),
            magnifies_rounding=agreement_db < _FLOORS_DB[request.quantize],
        )
        with files.atomic(path) as partial:
            shutil.move(draft, partial)
    return summary


def _write_tflite(
    plan: Plan, path: Path, quantize: str, reference: list[parity.Trial], examples: MixtureSet | None
) -> None:
    logger.info("Converting to TFLite.")
    content = tflite.convert(plan)
    path.write_bytes(content)
    if quantize == "none":
        return
    # A fault in converting must not pass for quantisation noise.
    parity.check_tflite(path, plan, reference)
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
        outputs = separator.separate(example.mixture, example.sample_rate)
        scores = Trial.match(example, outputs, ordered=backend.metadata.ordered).scores().values()
        if improvements := [score["si_sdr_i"] for score in scores if "si_sdr_i" in score]:
            means.append(np.mean(improvements))
    if not means:
        raise DataError("--data holds no mixture of two audible sources, so there is nothing to score.")
    return float(np.mean(means))
