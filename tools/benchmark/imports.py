"""Usage: python -m tools.benchmark.imports [--networks NAME,NAME] [--train_data=CORPUS --valid_data=DATA]

Holds `kerasep import` to Asteroid's and SpeechBrain's own code. Each network is built at its published size, has every
weight moved, and is saved by its toolkit. The import must then agree with it in Keras and on bare LiteRT. With
--train_data, a small Asteroid model is trained too, and its import must get its score back.
"""

import functools
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags

import kerasep
from kerasep.commands import command
from kerasep.errors import SettingError, check_choice
from kerasep.host import memory, quiet
from tools.benchmark import learning, networks, peer

FLOOR_DB = 60.0
_SCORE_TOLERANCE_DB = 0.01
_LENGTHS = (8000, 5003, 777)
_EXAMPLE = Path(kerasep.__file__).parent / "clips" / "example.flac"
_LEARNER = networks.conv_tasnet(**learning.RECIPES["long_window"]["settings"], sample_rate=16000)

Separate = Callable[[np.ndarray], np.ndarray]


def agreement_up_to_gain(expected: np.ndarray, actual: np.ndarray) -> float:
    """The least agreement of any output, in dB, once it has its best gain."""
    expected, actual = expected.astype(np.float64), actual.astype(np.float64)
    gains = np.sum(expected * actual, -1, keepdims=True) / np.sum(actual**2, -1, keepdims=True)
    return float(np.min(10 * np.log10(np.sum(expected**2, -1) / np.sum((expected - gains * actual) ** 2, -1))))


def speech(samples: int) -> np.ndarray:
    """Two talkers at once, at the level at which they were recorded."""
    return kerasep.audio.read(_EXAMPLE)[0].reshape(-1)[8000 : 8000 + samples]


def published(call: peer.Peer, network: networks.Network, folder: Path) -> Separate:
    """Has the peer save the network in `folder`, and returns the peer's way to separate with it."""
    call("prepare_jittered", key="published", model=network)
    call("publish", key="published", folder=folder)
    return functools.partial(peer.separate, call, "published")


def runners(model: Any) -> dict[str, Separate]:
    """The Keras model, and its TFLite file on LiteRT alone."""
    from ai_edge_litert.interpreter import Interpreter

    from kerasep.conversion import tflite
    from kerasep.conversion.plan import Plan

    run = Interpreter(model_content=tflite.convert(Plan.of(model))).get_signature_runner()
    return {
        "Keras": lambda mixture: model(mixture[None]).numpy()[0],
        "LiteRT": lambda mixture: run(mixture=mixture[None])["sources"][0],
    }


def _agrees(call: peer.Peer, name: str, folder: Path) -> bool:
    theirs = published(call, networks.PUBLISHED[name], folder)
    model = kerasep.models.from_checkpoint(folder)
    cases = [(mixture, theirs(mixture)) for mixture in map(speech, _LENGTHS)]
    least = {
        runner: min(agreement_up_to_gain(expected, separate(mixture)) for mixture, expected in cases)
        for runner, separate in runners(model).items()
    }
    figures = ", ".join(f"{decibels:.1f} dB on {runner}" for runner, decibels in least.items())
    print(f"{name}, {model.count_params():,} parameters: at least {figures}", flush=True)
    return min(least.values()) >= FLOOR_DB


def _keeps_its_score(call: peer.Peer, values: flags.FlagValues, folder: Path) -> bool:
    from tools.benchmark.learner import Learner, improvement

    learner = Learner(["small/tdcn.gin"], [])
    examples = list(learner.examples(values.valid_data, split="valid", count=values.limit))
    batches = learner.batches(values.train_data, batch_size=learning.PEER_BATCH_SIZE)
    runner = learning.asteroid_runner("trained", _LEARNER, 60 * values.minutes, call, batches)
    list(learning.race([runner], lambda _: 0.0, goal=np.inf, period=runner.limit))
    call("publish", key="trained", folder=folder)
    scores = {
        name: float(np.mean([improvement(example, separate(example.mixture)) for example in examples]))
        for name, separate in {"Asteroid": runner.separate, **runners(kerasep.models.from_checkpoint(folder))}.items()
    }
    figures = ", ".join(f"{score:.4f} dB on {name}" for name, score in scores.items())
    print(f"SI-SDRi on {len(examples)} mixtures after {runner.steps} steps: {figures}", flush=True)
    return max(abs(score - scores["Asteroid"]) for score in scores.values()) <= _SCORE_TOLERANCE_DB


def _prove(values: flags.FlagValues, arguments: list[str]) -> int:
    command.refuse_positional(arguments)
    if bool(values.train_data) != bool(values.valid_data):
        raise SettingError("give both --train_data and --valid_data, or neither.")
    for name in values.networks:
        check_choice("--networks", name, networks.PUBLISHED)
    memory.keep_freed_memory()
    quiet.import_tensorflow()
    from tools.benchmark.learner import use_cpu

    use_cpu(1)
    with peer.start(1) as call, tempfile.TemporaryDirectory() as scratch, memory.collecting_rarely():
        folder = Path(values.output_dir or scratch)
        passed = [_agrees(call, name, folder / name) for name in values.networks]
        if values.train_data:
            passed.append(_keeps_its_score(call, values, folder / "trained"))
    return int(not all(passed))


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_list("networks", list(networks.PUBLISHED), "The published sizes to try.", flag_values=values)
    flags.DEFINE_string("train_data", None, "A corpus of speech for Asteroid to train on.", flag_values=values)
    flags.DEFINE_string("valid_data", None, "The mixtures to score.", flag_values=values)
    flags.DEFINE_integer("limit", None, "The most mixtures to score.", lower_bound=1, flag_values=values)
    flags.DEFINE_float("minutes", 10.0, "The time for which Asteroid trains.", lower_bound=1e-6, flag_values=values)
    flags.DEFINE_string("output_dir", None, "A folder in which to keep the checkpoints.", flag_values=values)
    return command.run("imports", __doc__, values, _prove, argv)


if __name__ == "__main__":
    sys.exit(main())
