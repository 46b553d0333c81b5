"""The peers' networks, described as `peer_process` builds them."""

from typing import Any

Network = dict[str, Any]

_SEPFORMER = {
    "sample_rate": 8000,
    "num_spks": 2,
    "filters": 256,
    "width": 256,
    "kernel_size": 16,
    "blocks": 2,
    "intra_layers": 8,
    "inter_layers": 8,
    "heads": 8,
    "hidden": 1024,
    "chunk": 250,
    "norm": "ln",
}


def conv_tasnet(**settings: Any) -> Network:
    return {"name": "ConvTasNet", "settings": settings}


def dprnn(**settings: Any) -> Network:
    return {"name": "DPRNNTasNet", "settings": settings}


def sepformer(**changes: Any) -> Network:
    """By default, the size of every published one."""
    return {"name": "SepFormer", "hyperparams": hyperparams(**changes)}


def hyperparams(**changes: Any) -> str:
    """The text of a SepFormer's hyperparams.yaml."""
    module = "!new:speechbrain.lobes.models.dual_path"
    sizes = "".join(f"{name}: {value}\n" for name, value in (_SEPFORMER | changes).items())
    transformers = "".join(
        f"""
{path}: {module}.SBTransformerBlock
    num_layers: !ref <{path}_layers>
    d_model: !ref <width>
    nhead: !ref <heads>
    d_ffn: !ref <hidden>
    dropout: 0
    use_positional_encoding: True
    norm_before: True
"""
        for path in ("intra", "inter")
    )
    return f"""{sizes}{transformers}
Encoder: {module}.Encoder
    kernel_size: !ref <kernel_size>
    out_channels: !ref <filters>

MaskNet: {module}.Dual_Path_Model
    num_spks: !ref <num_spks>
    in_channels: !ref <filters>
    out_channels: !ref <width>
    num_layers: !ref <blocks>
    K: !ref <chunk>
    intra_model: !ref <intra>
    inter_model: !ref <inter>
    norm: !ref <norm>
    linear_layer_after_inter_intra: False
    skip_around_intra: True

Decoder: {module}.Decoder
    in_channels: !ref <filters>
    out_channels: 1
    kernel_size: !ref <kernel_size>
    stride: !ref <kernel_size> // 2
    bias: False

modules:
    encoder: !ref <Encoder>
    decoder: !ref <Decoder>
    masknet: !ref <MaskNet>

pretrainer: !new:speechbrain.utils.parameter_transfer.Pretrainer
    loadables:
        encoder: !ref <Encoder>
        decoder: !ref <Decoder>
        masknet: !ref <MaskNet>
"""


# The sizes in the cards of JorisCos/ConvTasNet_Libri2Mix_sepclean_16k, mpariente/ConvTasNet_WHAM_sepclean, the two
# DPRNNTasNets that Manuel Pariente trained on WHAM!, and SpeechBrain's recipes.
PUBLISHED = {
    "conv_tasnet_16k": conv_tasnet(kernel_size=32, stride=16, mask_act="relu", sample_rate=16000),
    "conv_tasnet": conv_tasnet(mask_act="relu"),
    "dprnn": dprnn(),
    "dprnn_window_2": dprnn(kernel_size=2, stride=1, chunk_size=250),
    "sepformer": sepformer(),
}
