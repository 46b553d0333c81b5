"""The peers' networks, shrunk."""

from tools.benchmark import networks


def conv_tasnet(**changes):
    sizes = {"n_filters": 32, "n_repeats": 2, "n_blocks": 2, "bn_chan": 32, "hid_chan": 40, "skip_chan": 12}
    return networks.conv_tasnet(**sizes | changes)


def dprnn(**changes):
    sizes = {"n_filters": 24, "n_repeats": 1, "bn_chan": 16, "hid_size": 20, "chunk_size": 14}
    return networks.dprnn(**sizes | changes)


def sepformer(**changes):
    sizes = {"filters": 24, "width": 32, "blocks": 1, "intra_layers": 2, "inter_layers": 1, "heads": 2, "hidden": 40}
    return networks.sepformer(**sizes | {"chunk": 14} | changes)


KINDS = {"conv_tasnet": conv_tasnet(), "dprnn": dprnn(), "sepformer": sepformer()}
