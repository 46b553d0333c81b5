"""Runs an export beside the Keras model."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tensorflow as tf
from scipy.optimize import linear_sum_assignment

from kerasep.conversion import probes
from kerasep.conversion.plan import Plan
from kerasep.errors import ModelError
from kerasep.runtime.backends.backend import DEFAULT, STREAM, Backend
from kerasep.runtime.backends.litert import LiteBackend
from kerasep.runtime.talkers.tracking import TRACK

Arrays = dict[str, np.ndarray]

FLOOR_DB = 60.0
_STREAM_BLOCKS = 6
_USUAL_HOP_LENGTH = 256
_MOST_DB = 150.0
# When all frames are alike a norm magnifies rounding, so two right answers can differ this much more.
_CONSTANT_INPUT_SLACK_DB = 30.0
_JITTER = 1e-5
# Many norms over a frame or two can be chaotic. How well Keras agrees with itself is then a matter of chance.
_JITTERS_OF_A_BLIP, _CHAOS_SLACK_DB = 4, 10.0
# However much a model magnifies rounding, an export that is further off than this is of no use.
_LEAST_EXCUSABLE_DB = 30.0
# A reference fainter than this counts as this loud, so that rounding noise on silence is not a disagreement.
_FAINTEST_POWER = 1e-14


@dataclasses.dataclass(frozen=True)
class Trial:
    """One call of a signature, with what the Keras model gave.

    `fitted_gains` says that the model scales its sources to fit the mixture. `where` is for errors.
    """

    description: str
    signature: str
    inputs: Arrays
    expected: Arrays
    fitted_gains: bool = False
    where: str = ""


def agreement(expected: np.ndarray, actual: np.ndarray) -> float:
    """The ratio of the expected signal's power to that of the difference, in dB."""
    power = max(np.mean(np.square(expected, dtype=np.float64)), _FAINTEST_POWER)
    error = np.mean(np.square(actual.astype(np.float64) - expected))
    return float(10 * np.log10(power / max(error, power * 10 ** (-_MOST_DB / 10))))


def trials(plan: Plan) -> list[Trial]:
    """Runs every signature on the Keras model, eagerly, so that a fault in tracing shows too."""
    made = []
    hop_length = getattr(getattr(plan.model, "basis", None), "hop_length", _USUAL_HOP_LENGTH)
    for description, mixture in probes.hard_cases(plan.metadata, hop_length).items() if DEFAULT in plan.entries else ():
        made.append(_trial(plan, description, DEFAULT, mixture=mixture[None], **plan.extra_inputs()))
        if plan.clusters:
            made.append(_trial(plan, description, "embed", mixture=mixture[None]))
            centroids = made[-1].expected["centroids"]
            made.append(_trial(plan, description, "separate_with", mixture=mixture[None], centroids=centroids))
    if TRACK in plan.entries:
        made.extend(_track_trials(plan, made[0].inputs["mixture"]))
    if STREAM in plan.entries:
        made.extend(_stream_trials(plan))
    return made


def check(backend: Backend, plan: Plan, reference: list[Trial], floor_db: float = FLOOR_DB) -> float:
    """Returns the least agreement, and raises `ModelError` if it is under the floor or any output is unusable.

    Under the floor, a difference still passes if it can be shown to be rounding that the model magnifies.
    Rounding can move a point to another cluster, so a clustering model is held to its embeddings, and only loosely to
    its stream's state and to the sources for given centroids.
    """
    least = _MOST_DB
    for trial in reference:
        outputs = _run(backend, trial)
        if TRACK in plan.entries:  # Rounding can decide which of two voices is met first.
            order = _best_order(trial.expected["sources"][0], outputs["sources"][0])
            outputs = {name: rows[:, order] for name, rows in outputs.items()}
        # The embeddings of silence are rounding noise scaled to unit length.
        held = "embeddings" if plan.clusters and trial.description != probes.SILENCE else "sources"
        floors = {
            held: floor_db,
            "next_state": floor_db / 2 if plan.clusters else floor_db,
            "next_voices": floor_db / 2,
        }
        if trial.signature == "separate_with":
            floors.setdefault("sources", floor_db / 3)
        slack = _CONSTANT_INPUT_SLACK_DB if trial.description in (probes.SILENCE, probes.BLIP) else 0
        for name in floors.keys() & outputs.keys():
            decibels = agreement(trial.expected[name], outputs[name])
            floor = floors[name] - slack
            if decibels < floor and not _is_rounding(plan, trial, name, outputs[name], floor):
                raise _refusal(trial, f"{name!r} agrees with Keras to {decibels:.1f} dB, under {floor:.0f} dB")
            least = min(least, decibels) if name == held and not slack else least
    return least


def check_tflite(path: Path, plan: Plan, reference: list[Trial], floor_db: float = FLOOR_DB) -> float:
    """As `check`, with XNNPACK and without. Apps meet both, and either can hide a fault of the other."""
    fast, slow = (LiteBackend(path, threads=1, xnnpack=on).for_rate(plan.metadata.sample_rate) for on in (True, False))
    plain = [dataclasses.replace(trial, where=" without XNNPACK") for trial in reference]
    return min(check(fast, plan, reference, floor_db), check(slow, plan, plain, floor_db))


def least_on_speech(backend: Backend, reference: list[Trial]) -> float:
    """The least agreement of the sources, in their best order, on each signature's first trial. NaN if any is."""
    decibels = []
    for trial in {trial.signature: trial for trial in reversed(reference) if "sources" in trial.expected}.values():
        expected, actual = trial.expected["sources"][0], backend.run(trial.signature, **trial.inputs)["sources"][0]
        decibels.append(agreement(expected, actual[_best_order(expected, np.nan_to_num(actual, posinf=0, neginf=0))]))
    return float(np.min(decibels))


def clustered_agreement(backend: Backend, reference: list[Trial]) -> float:
    """The agreement of the sources on the first mixture, in their best order."""
    expected, actual = reference[0].expected["sources"][0], _run(backend, reference[0])["sources"][0]
    return agreement(expected, actual[_best_order(expected, actual)])


def _best_order(expected: np.ndarray, actual: np.ndarray) -> np.ndarray:
    return linear_sum_assignment([[np.sum(np.square(wanted - given)) for given in actual] for wanted in expected])[1]


def _is_rounding(plan: Plan, trial: Trial, name: str, actual: np.ndarray, floor: float) -> bool:
    """Rounding grows only where the model is ill-conditioned. A wrong graph also differs where it is not."""
    expected = trial.expected[name]
    decibels = agreement(expected, actual)
    if trial.description == probes.BLIP:
        return decibels >= _steadiness(plan, trial, name, _JITTERS_OF_A_BLIP) - _CHAOS_SLACK_DB
    if decibels < _LEAST_EXCUSABLE_DB:
        return False
    if trial.fitted_gains and name == "sources" and agreement_but_for_shares(expected[0], actual[0]) >= floor:
        return True
    return decibels >= _steadiness(plan, trial, name, jitters=1)


def agreement_but_for_shares(expected: np.ndarray, actual: np.ndarray) -> float:
    """The lesser agreement of `(sources, ...)` with each at its best gain, and of their sums as they are.

    A barely trained model gives nearly the same signal on every output. Fitting them to the mixture then settles their
    sum, but hardly how they share it. Sources that differ cannot trade gains without changing their sum.
    """
    wanted, given = (signals.reshape(len(signals), -1).astype(np.float64) for signals in (expected, actual))
    gains = np.sum(wanted * given, 1) / np.maximum(np.sum(given**2, 1), np.finfo(np.float64).tiny)
    return min(agreement(wanted, gains[:, None] * given), agreement(wanted.sum(0), given.sum(0)))


def _in_keras(plan: Plan, signature: str, inputs: Arrays) -> Arrays:
    outputs = plan.entries[signature].function(**{name: tf.constant(value) for name, value in inputs.items()})
    return {name: np.asarray(value) for name, value in outputs.items()}


def _steadiness(plan: Plan, trial: Trial, name: str, jitters: int) -> float:
    """The least agreement of the Keras model with itself, when its input changes a little."""
    mixture = trial.inputs["mixture"]
    gains = np.random.default_rng(0).normal(1, _JITTER, (jitters, *mixture.shape)).astype(np.float32)
    plain = _in_keras(plan, trial.signature, trial.inputs)[name]
    jittered = (_in_keras(plan, trial.signature, trial.inputs | {"mixture": mixture * gain}) for gain in gains)
    return min(agreement(plain, outputs[name]) for outputs in jittered)


def _trial(plan: Plan, description: str, signature: str, **inputs: np.ndarray) -> Trial:
    expected = _in_keras(plan, signature, inputs)
    trial = Trial(description, signature, inputs, expected, fitted_gains=plan.model._restores_level())
    if not all(np.isfinite(value).all() for value in trial.expected.values()):
        raise ModelError(f"the Keras model gives NaN or infinity on {description}. Export an earlier checkpoint.")
    return trial


def _track_trials(plan: Plan, mixture: np.ndarray) -> Iterator[Trial]:
    voices = np.zeros(plan.entries[TRACK].shapes(batch_size=1)["voices"], np.float32)
    count = np.full((1, 1), plan.metadata.num_sources, np.float32)
    for description in ("new voices", "voices that it has met"):
        yield (trial := _trial(plan, description, TRACK, mixture=mixture, voices=voices, count=count))
        voices = trial.expected["next_voices"]


def _stream_trials(plan: Plan) -> Iterator[Trial]:
    """Blocks up to and past the latency. Only the last few, which hold the signal, are kept."""
    shapes = plan.entries[STREAM].shapes(batch_size=1)
    block_length = shapes["mixture"][1]
    count = (plan.metadata.latency or 0) // block_length + _STREAM_BLOCKS
    state = np.zeros(shapes["state"], np.float32)
    for number, block in enumerate(np.split(probes.voices(plan.metadata, count * block_length), count)):
        trial = _trial(plan, f"block {number + 1} of a stream", STREAM, mixture=block[None], state=state)
        state = trial.expected["next_state"]
        if number >= count - _STREAM_BLOCKS // 2:
            yield trial


def _run(backend: Backend, trial: Trial) -> Arrays:
    try:
        outputs = backend.run(trial.signature, **trial.inputs)
    except ModelError as error:
        raise _refusal(trial, str(error).removeprefix(f"{backend.name}: ").rstrip(".")) from error
    for name, expected in trial.expected.items():
        if outputs[name].shape != expected.shape:
            raise _refusal(trial, f"{name!r} has the shape {outputs[name].shape}, not {expected.shape}")
        if not np.isfinite(outputs[name]).all():
            raise _refusal(trial, f"{name!r} holds NaN or infinity")
    return outputs


def _refusal(trial: Trial, fault: str) -> ModelError:
    occasion = trial.description + trial.where
    return ModelError(f"the export failed its check, so nothing was written. On {occasion}, {fault}.")
