"""A SpeechBrain SepFormer: hyperparams.yaml, and a state dictionary for each of its three modules."""

import dataclasses
from typing import Any

import numpy as np

from kerasep.errors import ModelError
from kerasep.importing import dual_path, torch_files
from kerasep.importing.blueprint import Blueprint, Weights, under
from kerasep.importing.cards import one_line
from kerasep.importing.hyperparams import Hyperparams, Instance
from kerasep.importing.settings import Settings
from kerasep.importing.sources import Source
from kerasep.importing.tensors import Tensors
from kerasep.metadata import MAX_SAMPLE_RATE, MAX_SOURCES, numbered_names

MASKER_FILE = "masknet.ckpt"
_MODULE = "speechbrain.lobes.models.dual_path"
_HEAD = dual_path.Head("prelu", "conv2d", "output.0", "output_gate.0", "end_conv1x1")
_NORMS = {"ln": "global", "gln": "global", "cln": "frame"}
_POSITION_TOLERANCE = 5e-3  # A file in half precision rounds the table.


@dataclasses.dataclass(frozen=True)
class _Transformer:
    num_layers: int
    num_heads: int
    hidden_size: int


def read(source: Source) -> Blueprint:
    """The settings are checked first, so that the weights of an unsupported model are not downloaded."""
    label = source.label
    hyperparams = Hyperparams(source.entry, label)
    masknet, encoder, decoder = (
        _settings(hyperparams.get("modules", role) or hyperparams.get(usual_key), class_name, role, label)
        for role, usual_key, class_name in (
            ("masknet", "MaskNet", "Dual_Path_Model"),
            ("encoder", "Encoder", "Encoder"),
            ("decoder", "Decoder", "Decoder"),
        )
    )
    num_filters, window = _basis_sizes(encoder, decoder)
    num_sources = masknet.count("num_spks", 2, most=MAX_SOURCES)
    norm = masknet.choice("norm", "ln", {name: name for name in _NORMS})
    arguments = _masker_arguments(masknet, num_filters, label) | {"norm": _NORMS[norm]}
    top = Settings({"sample_rate": hyperparams.get("sample_rate")}, "a model", label)
    sample_rate = top.count("sample_rate", 0, least=0, most=MAX_SAMPLE_RATE) or None

    analysis, masker, synthesis = (_tensors(source, name) for name in ("encoder.ckpt", MASKER_FILE, "decoder.ckpt"))
    weights = {
        "basis/analysis": analysis.filters("conv1d.weight", num_filters, window),
        "basis/synthesis": synthesis.filters("weight", num_filters, window),
        **under("masker", _masker_weights(masker, arguments, num_sources, num_filters, padded_norms=norm == "gln")),
    }
    for tensors in (analysis, masker, synthesis):
        tensors.finish()
    return Blueprint(
        {"num_filters": num_filters, "window_length": window, "hop_length": window // 2, "activation": "relu"},
        "SepFormer",
        arguments,
        weights,
        ("speech",) if num_sources == 1 else numbered_names(num_sources),
        sample_rate,
        {"network": "SpeechBrain SepFormer"},
    )


def _settings(found: Any, class_name: str, role: str, label: str) -> Settings:
    if not isinstance(found, Instance):
        raise ModelError(f"{label}: names no {role}, so it is not a SepFormer, which is what kerasep imports.")
    if found.class_name != f"{_MODULE}.{class_name}":
        name = one_line(found.class_name)
        raise ModelError(f"{label}: its {role}, {name}, is not supported. kerasep imports {_MODULE}.{class_name}.")
    return Settings(found.arguments, class_name, label)


def _tensors(source: Source, file_name: str) -> Tensors:
    path = source.required(file_name)
    return Tensors(torch_files.load(path, str(path)), str(path))


def _basis_sizes(encoder: Settings, decoder: Settings) -> tuple[int, int]:
    num_filters, window = encoder.count("out_channels", 64), encoder.count("kernel_size", 2, least=2)
    encoder.expect("in_channels", 1, 1)
    decoder.expect("in_channels", None, num_filters)
    decoder.expect("out_channels", None, 1)
    decoder.expect("kernel_size", None, window)
    decoder.expect("stride", 1, window // 2)
    decoder.expect("bias", True, False)
    for name, default in (("padding", 0), ("output_padding", 0), ("groups", 1), ("dilation", 1)):
        decoder.expect(name, default, default)
    encoder.finish()
    decoder.finish()
    return num_filters, window


def _masker_arguments(masknet: Settings, num_filters: int, label: str) -> dict[str, Any]:
    masknet.expect("in_channels", None, num_filters)
    masknet.expect("skip_around_intra", True, True)
    masknet.expect("linear_layer_after_inter_intra", True, False)
    masknet.expect("use_global_pos_enc", False, False)
    masknet.ignore("max_length")
    width = masknet.count("out_channels")
    intra, inter = (
        _transformer(_settings(masknet.take(role), "SBTransformerBlock", role, label), width)
        for role in ("intra_model", "inter_model")
    )
    if (intra.num_heads, intra.hidden_size) != (inter.num_heads, inter.hidden_size):
        raise ModelError(f"{label}: an intra_model and an inter_model that differ in nhead or d_ffn are not supported.")
    arguments = {
        "num_blocks": masknet.count("num_layers", 1),
        "intra_layers": intra.num_layers,
        "inter_layers": inter.num_layers,
        "bottleneck_size": width,
        "num_heads": intra.num_heads,
        "hidden_size": intra.hidden_size,
        "chunk_length": dual_path.chunk_length(masknet, "K", 200),
    }
    masknet.finish()
    return arguments


def _transformer(block: Settings, width: int) -> _Transformer:
    block.expect("d_model", None, width)
    block.expect("activation", "relu", "relu")
    block.expect("attention_type", "regularMHA", "regularMHA")
    block.expect("use_positional_encoding", False, True)
    block.expect("norm_before", False, True)
    for name in ("kdim", "vdim"):
        block.expect(name, None, None, width)
    block.ignore("dropout", "input_shape")
    sizes = _Transformer(block.count("num_layers"), block.count("nhead"), block.count("d_ffn", 2048))
    if width % 2 or width % sizes.num_heads:
        raise block.unsupported("d_model", width, "an even multiple of nhead")
    block.finish()
    return sizes


def _masker_weights(
    tensors: Tensors, arguments: dict[str, Any], num_sources: int, num_filters: int, padded_norms: bool
) -> Weights:
    width = arguments["bottleneck_size"]
    weights = under("feature_norm", tensors.norm("norm", num_filters, *[1] * padded_norms))
    weights |= under("bottleneck", tensors.projection("conv1d", num_filters, width, taps=1, bias=False))
    for number in range(2 * arguments["num_blocks"]):
        way = ("intra", "inter")[number % 2]
        name, path = f"dual_mdl.{number // 2}.{way}", f"paths/{number}"
        _check_positions(tensors, f"{name}_mdl.pos_enc.pe", width)
        for layer in range(arguments[f"{way}_layers"]):
            block = _block(tensors, f"{name}_mdl.mdl.layers.{layer}", width, arguments["hidden_size"])
            weights |= under(f"{path}/transformer/blocks/{layer}", block)
        weights |= under(f"{path}/transformer/norm", tensors.norm(f"{name}_mdl.mdl.norm.norm", width))
        weights |= under(f"{path}/norm", tensors.norm(f"{name}_norm", width, *[1, 1] * padded_norms))
    return weights | _HEAD.weights(tensors, width, num_sources, num_filters)


def _block(tensors: Tensors, name: str, width: int, hidden_size: int) -> Weights:
    return {
        **under("attention_norm", tensors.norm(f"{name}.norm1.norm", width)),
        "query_key_value/kernel": tensors.take(f"{name}.self_att.att.in_proj_weight", 3 * width, width).T,
        "query_key_value/bias": tensors.take(f"{name}.self_att.att.in_proj_bias", 3 * width),
        **under("merge", tensors.projection(f"{name}.self_att.att.out_proj", width, width)),
        **under("hidden_norm", tensors.norm(f"{name}.norm2.norm", width)),
        **under("widen", tensors.projection(f"{name}.pos_ffn.ffn.0", width, hidden_size)),
        **under("narrow", tensors.projection(f"{name}.pos_ffn.ffn.3", hidden_size, width)),
    }


def _check_positions(tensors: Tensors, name: str, width: int) -> None:
    """SpeechBrain stores the table that kerasep computes."""
    (table,) = tensors.take(name, 1, tensors.rows(name), width)
    angles = np.outer(np.arange(len(table)), 1e4 ** -(np.arange(0, width, 2) / width))
    expected = np.stack([np.sin(angles), np.cos(angles)], -1).reshape(table.shape)
    if not np.allclose(table, expected, rtol=0, atol=_POSITION_TOLERANCE):
        raise tensors.error(name, "is not the sinusoidal encoding of positions, which is the only one supported")
