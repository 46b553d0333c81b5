"""The maskers of Asteroid's ConvTasNet and DPRNNTasNet, each as kerasep's arguments and weights."""

from typing import Any

from kerasep.importing import dual_path
from kerasep.importing.blueprint import Weights, under
from kerasep.importing.settings import Settings
from kerasep.importing.tensors import Tensors

_CHUNK_NORMS = {
    "gLN": "global",
    "GlobLN": "global",
    "cLN": "frame",
    "ChanLN": "frame",
    "fgLN": "feature",
    "FeatsGlobLN": "feature",
    "bN": "batch",
    "BatchNorm": "batch",
}
_CAUSAL_NORMS = {"cLN": "frame", "cgLN": "cumulative"}
_NORMS = _CHUNK_NORMS | {"cgLN": "cumulative", "CumLN": "cumulative"}
_MASKS = {name: name for name in ("sigmoid", "relu", "softmax", "linear", "tanh")}
_YES_OR_NO = {True: True, False: False}
_MOST_DOUBLINGS = 16
_DPRNN_HEAD = dual_path.Head(
    "masker.first_out.0", "masker.first_out.1", "masker.net_out.0", "masker.net_gate.0", "masker.mask_net"
)


def tdcn(settings: Settings, tensors: Tensors, num_sources: int, num_filters: int) -> tuple[dict[str, Any], Weights]:
    causal = settings.choice("causal", False, _YES_OR_NO)
    # Asteroid gives a causal model cLN in place of any norm that is not causal.
    norm = settings.choice("norm_type", "gLN", dict.fromkeys(_NORMS, "frame") | _CAUSAL_NORMS if causal else _NORMS)
    repeats, blocks = settings.count("n_repeats", 3), settings.count("n_blocks", 8, most=_MOST_DOUBLINGS)
    width, hidden = settings.count("bn_chan", 128), settings.count("hid_chan", 512)
    skip = settings.count("skip_chan", 0 if settings.gives("skip_chan") else 128, least=0)
    taps = settings.count("conv_kernel_size", 3)
    arguments = {
        "num_repeats": repeats,
        "num_blocks": blocks,
        "bottleneck_size": width,
        "hidden_size": hidden,
        "skip_size": skip,
        "kernel_size": taps,
        "norm": norm,
        "causal": causal,
        "mask_activation": settings.choice("mask_act", "sigmoid", _MASKS),
    }

    def block(name: str) -> Weights:
        shared = f"{name}.shared_block"
        conv = f"{shared}.3.0" if causal else f"{shared}.3"
        return {
            **under("widen", tensors.projection(f"{shared}.0", width, hidden, taps=1)),
            **under("widen_activation", tensors.prelu(f"{shared}.1")),
            **under("widen_norm", _norm(tensors, f"{shared}.2", hidden, norm)),
            "conv/kernel": tensors.filters(f"{conv}.weight", hidden, taps),
            "conv/bias": tensors.take(f"{conv}.bias", hidden),
            **under("conv_activation", tensors.prelu(f"{shared}.4")),
            **under("conv_norm", _norm(tensors, f"{shared}.5", hidden, norm)),
            **under("residual", tensors.projection(f"{name}.res_conv", hidden, width, taps=1)),
            **under("skip", tensors.projection(f"{name}.skip_conv", hidden, skip, taps=1) if skip else {}),
        }

    weights = _bottleneck(tensors, num_filters, width, norm)
    for number in range(repeats * blocks):
        weights |= under(f"blocks/{number}", block(f"masker.TCN.{number}"))
    weights |= under("output_layers/0", tensors.prelu("masker.mask_net.0"))
    weights |= under("head", tensors.projection("masker.mask_net.1", skip or width, num_sources * num_filters, taps=1))
    return arguments, weights


def dprnn(settings: Settings, tensors: Tensors, num_sources: int, num_filters: int) -> tuple[dict[str, Any], Weights]:
    settings.expect("rnn_type", "LSTM", "LSTM", "lstm")
    settings.expect("num_layers", 1, 1)
    settings.expect("use_mulcat", False, False)
    settings.ignore("dropout")
    chunk = dual_path.chunk_length(settings, "chunk_size", 100)
    settings.expect("hop_size", None, None, chunk // 2)
    norm = settings.choice("norm_type", "gLN", _CHUNK_NORMS)
    blocks = settings.count("n_repeats", 6)
    width, units = settings.count("bn_chan", 128), settings.count("hid_size", 128)
    bidirectional = settings.choice("bidirectional", True, _YES_OR_NO)
    arguments = {
        "num_blocks": blocks,
        "bottleneck_size": width,
        "units": units,
        "chunk_length": chunk,
        "norm": norm,
        "bidirectional": bidirectional,
        "pad_chunk": True,
        # Asteroid's DPRNN has the sources in the batch at that point, so its softmax runs over the filters.
        "mask_activation": settings.choice("mask_act", "sigmoid", _MASKS | {"softmax": "bin_softmax"}),
    }

    def cell(name: str, suffix: str) -> Weights:
        return {
            "cell/kernel": tensors.take(f"{name}.weight_ih_{suffix}", 4 * units, width).T,
            "cell/recurrent_kernel": tensors.take(f"{name}.weight_hh_{suffix}", 4 * units, units).T,
            "cell/bias": tensors.take(f"{name}.bias_ih_{suffix}", 4 * units)
            + tensors.take(f"{name}.bias_hh_{suffix}", 4 * units),
        }

    def path(name: str, both_ways: bool) -> Weights:
        lstm = under("forward_layer", cell(f"{name}_RNN.rnn", "l0"))
        if both_ways:
            lstm = under("both_ways", lstm | under("backward_layer", cell(f"{name}_RNN.rnn", "l0_reverse")))
        return {
            **under("lstm", lstm),
            **under("projection", tensors.projection(f"{name}_linear", units * (1 + both_ways), width)),
            **under("norm", _norm(tensors, f"{name}_norm", width, norm)),
        }

    weights = _bottleneck(tensors, num_filters, width, norm)
    for number in range(blocks):
        weights |= under(f"paths/{2 * number}", path(f"masker.net.{number}.intra", True))
        weights |= under(f"paths/{2 * number + 1}", path(f"masker.net.{number}.inter", bidirectional))
    return arguments, weights | _DPRNN_HEAD.weights(tensors, width, num_sources, num_filters)


def _bottleneck(tensors: Tensors, num_filters: int, width: int, norm: str) -> Weights:
    return {
        **under("feature_norm", _norm(tensors, "masker.bottleneck.0", num_filters, norm)),
        **under("bottleneck", tensors.projection("masker.bottleneck.1", num_filters, width, taps=1)),
    }


def _norm(tensors: Tensors, name: str, width: int, kind: str) -> Weights:
    if kind != "batch":
        return tensors.norm(name, width, spelt=("gamma", "beta"))
    tensors.take(f"{name}.num_batches_tracked")  # a count that nothing reads
    parts = {"gamma": "weight", "beta": "bias", "moving_mean": "running_mean", "moving_variance": "running_var"}
    return {ours: tensors.take(f"{name}.{theirs}", width) for ours, theirs in parts.items()}
