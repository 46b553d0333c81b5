"""What is timed: each case is one piece of work, done by kerasep and by its peers."""

import dataclasses
import functools
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from kerasep import losses, models
from kerasep.conversion import quantization, tflite
from kerasep.conversion.flatbuffer import Flatbuffer
from kerasep.conversion.plan import Plan
from kerasep.runtime.backends.backend import DEFAULT
from kerasep.runtime.backends.litert import LiteBackend
from tools.benchmark import imports, networks
from tools.benchmark.peer import Peer

Timer = Callable[[], float]

_SAMPLE_RATE = 8000
_TRAINING_STEPS = 2
_ROUNDS_OF_A_LARGE_MODEL = 3
_PIECE_SECONDS = 16
# The title, the toolkit, the network and its toy.
_IMPORTED = {
    "conv_tasnet": (
        "Conv-TasNet",
        "Asteroid",
        networks.PUBLISHED["conv_tasnet"],
        networks.conv_tasnet(n_repeats=1, n_blocks=2),
    ),
    "dprnn": ("DPRNN", "Asteroid", networks.PUBLISHED["dprnn"], networks.dprnn(n_repeats=1)),
    "sepformer": (
        "SepFormer",
        "SpeechBrain",
        networks.PUBLISHED["sepformer"],
        networks.sepformer(blocks=1, intra_layers=1, inter_layers=1, heads=2),
    ),
}


@dataclasses.dataclass(frozen=True)
class Case:
    """Each timer does the work and returns its seconds. `operations` counts those in matrix products."""

    title: str
    ours: dict[str, Timer]
    peers: dict[str, Timer]
    operations: float | None = None
    parameters: dict[str, int] | None = None
    peak_memory: dict[str, float] | None = None
    most_rounds: int | None = None


@dataclasses.dataclass(frozen=True)
class _Architecture:
    title: str
    gin_file: str
    bindings: list[str]
    asteroid: dict[str, Any]


def _architecture(name: str, toy: bool) -> _Architecture:
    if name == "conv_tasnet":
        repeats, blocks = (1, 2) if toy else (3, 8)
        return _Architecture(
            "Conv-TasNet",
            "papers/conv_tasnet.gin",
            [f"TDCN.num_repeats = {repeats}", f"TDCN.num_blocks = {blocks}"],
            {"name": "ConvTasNet", "settings": {"n_repeats": repeats, "n_blocks": blocks}},
        )
    # Asteroid's default window of 16 samples. The paper's best, of 2 samples, is 8 times the work.
    blocks = 1 if toy else 6
    return _Architecture(
        "DPRNN",
        "papers/dprnn.gin",
        ["LearnedBasis.window_length = 16", "DPRNN.chunk_length = 100", f"DPRNN.num_blocks = {blocks}"],
        {"name": "DPRNNTasNet", "settings": {"n_repeats": blocks, "kernel_size": 16, "chunk_size": 100}},
    )


@dataclasses.dataclass(frozen=True)
class Cases:
    """Builds cases. With `toy`, networks and signals are so small that the times mean nothing."""

    peer: Peer
    scratch: Path
    threads: int
    toy: bool = False
    xla: bool = False

    def build(self, name: str) -> Case:
        subject, _, work = name.rpartition("_")
        return {"training": self.training, "inference": self.inference, "loss": self.loss}[work](subject)

    def product(self) -> Case:
        size = 256 if self.toy else 2048
        matrix = tf.random.normal((size, size))
        ours = {"TensorFlow": _timer(lambda: tf.matmul(matrix, matrix), 2)}
        peers = {"PyTorch": self._peer_timer("product", "product", 2, size=size)}
        return Case(f"Matrix product, {size} × {size}", ours, peers, 2 * size**3)

    def training(self, name: str) -> Case:
        architecture, batch_size, samples = _architecture(name, self.toy), 2, self._samples(2)
        model = models.from_gin(architecture.gin_file, architecture.bindings)
        model.compile(keras.optimizers.Adam(1e-3, global_clipnorm=5.0), losses.PIT("si_sdr"), jit_compile=self.xla)
        sources = _noise(batch_size, 2, samples)
        batches = tf.data.Dataset.from_tensors((sources.sum(1), sources)).repeat(_TRAINING_STEPS)

        def fit() -> float:
            marks = []

            def mark(*_: object) -> None:
                marks.append(time.perf_counter())

            clock = keras.callbacks.LambdaCallback(on_epoch_begin=mark, on_epoch_end=mark)
            model.fit(batches, callbacks=[clock], shuffle=False, verbose=0)
            return (marks[1] - marks[0]) / _TRAINING_STEPS

        settings = {"model": architecture.asteroid, "samples": samples}
        theirs = self.peer("describe", **settings)
        return Case(
            f"{architecture.title}, training step, {batch_size} × {samples / _SAMPLE_RATE:g} s",
            {"kerasep model.fit": fit},
            {"Asteroid": self._peer_timer("training", name, _TRAINING_STEPS, batch_size=batch_size, **settings)},
            3 * batch_size * theirs["operations"],
            {"kerasep": model.count_params(), "Asteroid": theirs["parameters"]},
        )

    def inference(self, name: str) -> Case:
        """Our side is the import of the peer's own network."""
        title, toolkit, network, toy_network = _IMPORTED[name]
        network, samples, is_large = toy_network if self.toy else network, self._samples(4), name == "sepformer"
        imports.published(self.peer, network, self.scratch / name)
        model = models.from_checkpoint(self.scratch / name)
        contents = {"kerasep TFLite": tflite.convert(Plan.of(model))}
        if not is_large:
            quantization.to_int8(quantized := Flatbuffer(contents["kerasep TFLite"]))
            contents["kerasep TFLite, 8-bit"] = quantized.to_bytes()
        paths = {runner: self.scratch / f"{name}-{number}.tflite" for number, runner in enumerate(contents)}
        for runner, path in paths.items():
            path.write_bytes(contents[runner])
        settings = {"model": network, "samples": samples}
        theirs = self.peer("describe", **settings)
        return Case(
            f"{title}, inference, {samples / _SAMPLE_RATE:g} s",
            {runner: self._lite_timer(path, samples) for runner, path in paths.items()},
            {
                f"{toolkit}, PyTorch": self._peer_timer("torch", name, 1, **settings),
                f"{toolkit}, ONNX Runtime": self._peer_timer("onnx", name, 1, **settings),
            },
            theirs["operations"],
            {"kerasep": model.count_params(), toolkit: theirs["parameters"]},
            self._peak_memory(paths["kerasep TFLite"]),
            _ROUNDS_OF_A_LARGE_MODEL if is_large else None,
        )

    def loss(self, assignment: str) -> Case:
        batch_size, num_sources, samples = 8, 20, self._samples(3)
        references, noise = _noise(2, batch_size, num_sources, samples)
        # Blends, as early in training: estimates near their references would make the search trivial.
        estimates = np.abs(_noise(batch_size, num_sources, num_sources)) @ references + 0.1 * noise
        signals = self.scratch / f"{assignment}.npz"
        np.savez(signals, references=references, estimates=estimates)
        loss = losses.PIT("si_sdr", assignment)
        loss.adopt(num_sources)

        @tf.function(jit_compile=self.xla)
        def gradient(references: tf.Tensor, estimates: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            with tf.GradientTape() as tape:
                tape.watch(estimates)
                value = loss(references, estimates)
            return value, tape.gradient(value, estimates)

        return Case(
            f"{assignment.title()} with gradient, {num_sources} sources, {batch_size} × {samples / _SAMPLE_RATE:g} s",
            {"kerasep": _timer(functools.partial(gradient, tf.constant(references), tf.constant(estimates)), 1)},
            {"Asteroid": self._peer_timer("loss", assignment, 1, assignment=assignment, signals=signals)},
        )

    def _samples(self, seconds: int) -> int:
        return seconds * _SAMPLE_RATE // (10 if self.toy else 1)

    def _lite_timer(self, path: Path, samples: int) -> Timer:
        backend = LiteBackend(path, self.threads)
        return _timer(functools.partial(backend.run, DEFAULT, mixture=_noise(1, samples)), 1)

    def _peak_memory(self, path: Path) -> dict[str, float] | None:
        if sys.platform != "linux":
            return None
        samples = self._samples(_PIECE_SECONDS)
        command = [sys.executable, "-m", "tools.benchmark.peak_memory", str(path), str(samples), str(self.threads)]
        return {"seconds": samples / _SAMPLE_RATE, "bytes": int(subprocess.check_output(command))}

    def _peer_timer(self, work: str, subject: str, repeats: int, **settings: Any) -> Timer:
        key = f"{subject} {work}"
        self.peer(f"prepare_{work}", key=key, **settings)
        return functools.partial(self.peer, "seconds", key=key, repeats=repeats)


def _timer(work: Callable[[], object], repeats: int) -> Timer:
    def seconds() -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            work()
        return (time.perf_counter() - start) / repeats

    return seconds


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape, np.float32)
