"""Every system in gin/small, shrunk until it builds and trains in moments."""

import keras

from kerasep import models

_TDCN = ["TDCN.num_repeats = 2", "TDCN.num_blocks = 2", "TDCN.bottleneck_size = 8", "TDCN.hidden_size = 12"]
_SHRUNK = {
    "tdcn": _TDCN,
    "causal_tdcn": _TDCN,
    "dprnn": ["DPRNN.num_blocks = 1", "DPRNN.bottleneck_size = 8", "DPRNN.units = 4", "DPRNN.chunk_length = 6"],
    "sepformer": [
        "SepFormer.num_blocks = 1",
        "SepFormer.intra_layers = 1",
        "SepFormer.inter_layers = 1",
        "SepFormer.bottleneck_size = 8",
        "SepFormer.num_heads = 2",
        "SepFormer.hidden_size = 12",
        "SepFormer.chunk_length = 6",
    ],
    "wavesplit": [
        "SeparationStack.num_blocks = 2",
        "SeparationStack.width = 8",
        "SpeakerStack.num_blocks = 1",
        "SpeakerStack.width = 8",
        "Wavesplit.embedding_size = 6",
    ],
    "itdcnpp": [*_TDCN, "TDCN.num_blocks = 1"],
    "cldnn": ["CLDNN.filters = 2", "CLDNN.units = 4", "CLDNN.dense_size = 8"],
    "attractor_cnn": ["DilatedCNN.filters = 4", "DilatedCNN.dilations = (1, 2, 1, 2)"],
    "attractor_blstm": ["BLSTM.num_layers = 1", "BLSTM.units = 6"],
    "multiband": [*_TDCN, "TDCN.num_repeats = 1"],
}
SYSTEMS = tuple(_SHRUNK)


def tiny_gin(system, basis="stft"):
    """The gin files and bindings of a tiny model."""
    files = [f"small/{system}.gin", *(["models/learned.gin"] if basis == "learned" else [])]
    return files, [*_SHRUNK[system], "WINDOW_MS = 4", "LearnedBasis.num_filters = 16"]


def tiny_model(system, basis="stft", bindings=()):
    keras.utils.set_random_seed(0)
    files, shrunk = tiny_gin(system, basis)
    return models.from_gin(files, [*shrunk, *bindings])
