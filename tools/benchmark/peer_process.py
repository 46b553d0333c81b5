"""Runs in the peer's environment, without kerasep: reads a JSON call on each line, and answers on another."""

import importlib.metadata
import io
import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import asteroid
import numpy as np
import onnxruntime
import torch
from asteroid import losses
from asteroid_filterbanks import transforms
from torch.utils.flop_counter import FlopCounterMode


class Server:
    """Each `prepare_*` method stores a piece of work under `key`, for `seconds` to time."""

    def __init__(self, threads: int) -> None:
        torch.set_num_threads(threads)
        torch.manual_seed(0)
        self._threads = threads
        self._work: dict[str, Callable[[], object]] = {}
        self._learners: dict[str, tuple[Any, Any]] = {}

    def versions(self) -> dict[str, str]:
        return {name: importlib.metadata.version(name) for name in ("asteroid", "speechbrain", "torch", "onnxruntime")}

    def seconds(self, key: str, repeats: int) -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            self._work[key]()
        return (time.perf_counter() - start) / repeats

    def describe(self, model: dict[str, Any], samples: int) -> dict[str, int]:
        """The parameters, and the operations in the matrix products and convolutions of one forward pass."""
        network = _network(model)
        # The counter does not see into oneDNN's fused LSTM.
        with torch.no_grad(), torch.backends.mkldnn.flags(enabled=False), FlopCounterMode(display=False) as counter:
            network(torch.randn(1, samples))
        return {"parameters": sum(p.numel() for p in network.parameters()), "operations": counter.get_total_flops()}

    def prepare_product(self, key: str, size: int) -> None:
        left, right, result = (torch.randn(size, size) for _ in range(3))
        self._work[key] = lambda: torch.mm(left, right, out=result)

    def prepare_training(self, key: str, model: dict[str, Any], batch_size: int, samples: int) -> None:
        network = _network(model)
        optimizer = torch.optim.Adam(network.parameters(), 1e-3)
        sources = torch.randn(batch_size, 2, samples)
        mixture = sources.sum(1)
        self._work[key] = lambda: _step(network, optimizer, mixture, sources)

    def prepare_learning(self, key: str, model: dict[str, Any]) -> None:
        network = _network(model)
        self._learners[key] = network, torch.optim.Adam(network.parameters())

    def learn(self, key: str, sources: str, rate: float) -> float:
        """Takes one step on the sum of the sources in a file, and returns its seconds."""
        (network, optimizer), references = self._learners[key], torch.from_numpy(np.load(sources))
        optimizer.param_groups[0]["lr"] = rate
        start = time.perf_counter()
        _step(network.train(), optimizer, references.sum(1), references)
        return time.perf_counter() - start

    def separate(self, key: str, mixture: str, output: str) -> None:
        with torch.inference_mode():
            np.save(output, self._learners[key][0].eval()(torch.from_numpy(np.load(mixture))[None])[0].numpy())

    def prepare_torch(self, key: str, model: dict[str, Any], samples: int) -> None:
        network, mixture = _network(model).eval(), torch.randn(1, samples)
        self._work[key] = torch.inference_mode()(lambda: network(mixture))

    def prepare_onnx(self, key: str, model: dict[str, Any], samples: int) -> None:
        network, mixture, file = _network(model).eval(), torch.randn(1, samples), io.BytesIO()
        with mock.patch("asteroid.masknn.recurrent.fold", _exportable_fold):
            torch.onnx.export(network, (mixture,), file, input_names=["mixture"], dynamo=False)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = self._threads
        options.log_severity_level = 3
        session = onnxruntime.InferenceSession(file.getvalue(), options, providers=["CPUExecutionProvider"])
        feed = {"mixture": mixture.numpy()}
        with torch.no_grad():
            np.testing.assert_allclose(session.run(None, feed)[0], network(mixture), atol=1e-3)
        self._work[key] = lambda: session.run(None, feed)

    def prepare_loss(self, key: str, assignment: str, signals: str) -> None:
        references, estimates = _signals(signals)
        loss = _loss(assignment)
        self._work[key] = lambda: torch.autograd.grad(loss(estimates, references), estimates)

    def save_loss(self, assignment: str, signals: str, output: str, beta: float = 1.0) -> None:
        references, estimates = _signals(signals)
        value = _loss(assignment, beta)(estimates, references)
        np.savez(output, loss=value.detach().numpy(), gradient=torch.autograd.grad(value, estimates)[0].numpy())

    def prepare_jittered(self, key: str, model: dict[str, Any]) -> None:
        """Keeps a network for `publish` and `separate`, with every weight and statistic moved off its first value."""
        network = _network(model)
        with torch.no_grad():
            for name, weight in network.state_dict().items():
                if weight.is_floating_point() and not name.endswith("pos_enc.pe"):
                    size = 0.3 * weight.std() if weight.squeeze().ndim > 1 else 0.1
                    weight += size * torch.randn_like(weight)
        self._learners[key] = network, None

    def publish(self, key: str, folder: str) -> None:
        """Saves a network as its toolkit does, and replaces it by what the toolkit reads back."""
        network = self._learners[key][0]
        Path(folder).mkdir(parents=True, exist_ok=True)
        if isinstance(network, _SepFormer):
            self._learners[key] = network.saved_and_read(Path(folder)), None
            return
        path = Path(folder) / "pytorch_model.bin"
        # Asteroid asks Lightning only for its version.
        with mock.patch.dict(sys.modules, pytorch_lightning=mock.Mock(__version__="2.0.0")):
            stored = network.serialize()
        stored["infos"]["training_config"] = {"data": {"sample_rate": int(network.sample_rate)}}  # as its recipes do
        torch.save(stored, path)
        self._learners[key] = type(network).from_pretrained(torch.load(path, weights_only=False)), None


class _SepFormer(torch.nn.Module):
    """SpeechBrain's separator, with the sources on axis 1."""

    def __init__(self, hyperparams: str) -> None:
        super().__init__()
        # SpeechBrain needs torchaudio only for audio files, and no build of it loads beside this PyTorch.
        sys.modules.setdefault("torchaudio", mock.MagicMock(__version__="2.9.0", list_audio_backends=lambda: ["none"]))
        from hyperpyyaml import load_hyperpyyaml
        from speechbrain.inference.separation import SepformerSeparation

        self.hyperparams = hyperparams
        built = load_hyperpyyaml(hyperparams)
        self.separator = SepformerSeparation(built["modules"], built, freeze_params=False)

    def forward(self, mixture: Any) -> Any:
        return self.separator.separate_batch(mixture).transpose(1, 2)

    def saved_and_read(self, folder: Path) -> "_SepFormer":
        from speechbrain.utils.checkpoints import torch_save

        (folder / "hyperparams.yaml").write_text(self.hyperparams)
        for name, module in self.separator.mods.items():
            torch_save(module, folder / f"{name}.ckpt")
        self.separator = type(self.separator).from_hparams(str(folder))
        return self


class _MagnitudeConvTasNet(asteroid.ConvTasNet):
    """Asteroid's network on kerasep's front end: real masks from the compressed magnitudes of an STFT."""

    def __init__(self, n_src: int, n_filters: int, kernel_size: int, stride: int, **settings: Any) -> None:
        super().__init__(n_src, fb_name="stft", n_filters=n_filters, kernel_size=kernel_size, stride=stride)
        self.masker = asteroid.masknn.TDConvNet(n_filters // 2 + 1, n_src, mask_act="sigmoid", **settings)

    def forward_masker(self, tf_rep: Any) -> Any:
        return self.masker(transforms.mag(tf_rep, EPS=1e-12) ** 0.25)

    def apply_masks(self, tf_rep: Any, est_masks: Any) -> Any:
        return transforms.apply_mag_mask(tf_rep.unsqueeze(1), est_masks)


def _network(model: dict[str, Any]) -> Any:
    if model["name"] == "SepFormer":
        return _SepFormer(model["hyperparams"])
    kind = _MagnitudeConvTasNet if model["name"] == "MagnitudeConvTasNet" else getattr(asteroid, model["name"])
    return kind(**{"n_src": 2, **model["settings"]})


def _step(network: Any, optimizer: Any, mixture: Any, sources: Any) -> None:
    optimizer.zero_grad()
    _loss("hungarian")(network(mixture), sources).backward()
    torch.nn.utils.clip_grad_norm_(network.parameters(), 5.0)
    optimizer.step()


def _exportable_fold(chunks: Any, size: tuple[Any, int], padding: tuple[int, int], **settings: Any) -> Any:
    """The same values as DPRNN's `fold`, whose traced size and uneven padding the ONNX exporter gets wrong."""
    margin = padding[0]
    return torch.nn.functional.fold(chunks, (int(size[0]) + 2 * margin, 1), **settings)[:, :, margin:-margin]


def _loss(assignment: str, beta: float = 1.0) -> Any:
    if assignment == "hungarian":
        # This is what PITLossWrapper computes, but its forward method refuses more than 9 sources.
        return lambda *signals: losses.PITLossWrapper.find_best_perm(losses.pairwise_neg_sisdr(*signals))[0].mean()
    loss = losses.SinkPITLossWrapper(losses.pairwise_neg_sisdr, n_iter=200)
    loss.beta = beta
    return loss


def _signals(path: str) -> tuple[Any, Any]:
    arrays = np.load(path)
    return torch.from_numpy(arrays["references"]), torch.from_numpy(arrays["estimates"]).requires_grad_()


def main() -> None:
    warnings.simplefilter("ignore")
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # Native code prints too.
    server = Server(int(sys.argv[1]))
    for line in sys.stdin:
        method, arguments = json.loads(line)
        print(json.dumps(getattr(server, method)(**arguments)), file=answers, flush=True)


if __name__ == "__main__":
    main()
