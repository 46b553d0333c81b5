"""What Asteroid's DPRNN and SpeechBrain's SepFormer have in common."""

import dataclasses

import numpy as np

from kerasep.importing.blueprint import Weights, under
from kerasep.importing.settings import Settings
from kerasep.importing.tensors import Tensors

_LONGEST_CHUNK = 4096


@dataclasses.dataclass(frozen=True)
class Head:
    """A toolkit's names for the layers that turn chunks into masks."""

    activation: str
    by_source: str
    value: str
    gate: str
    output: str

    def weights(self, tensors: Tensors, width: int, num_sources: int, num_filters: int) -> Weights:
        by_source = tensors.projection(self.by_source, width, num_sources * width, taps=2)
        # They add this bias before the two chunks that hold a frame are summed, and kerasep adds it after.
        by_source["bias"] = 2 * by_source["bias"]
        value, gate = (tensors.projection(name, width, width, taps=1) for name in (self.value, self.gate))
        return {
            **under("activation", tensors.prelu(self.activation)),
            **under("head", by_source),
            **under("gate", {part: np.concatenate([value[part], gate[part]], -1) for part in value}),
            **under("output_projection", tensors.projection(self.output, width, num_filters, taps=1, bias=False)),
        }


def chunk_length(settings: Settings, name: str, default: int) -> int:
    length = settings.count(name, default, least=2, most=_LONGEST_CHUNK)
    if length % 2:
        raise settings.unsupported(name, length, "an even number")
    return length
