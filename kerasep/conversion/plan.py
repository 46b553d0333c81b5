"""What an export is to hold: its signatures and its metadata."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kerasep.metadata import Metadata
from kerasep.runtime.backends.backend import FULL_BAND, STREAM
from kerasep.runtime.talkers.tracking import TRACK


@dataclasses.dataclass(frozen=True)
class Entry:
    """One signature. Every input is float32; in its shape, "batch" marks the batch axis and None a free length."""

    function: Callable[..., Mapping[str, Any]]
    inputs: Mapping[str, tuple[int | str | None, ...]]

    def shapes(self, batch_size: int | None) -> dict[str, list[Any]]:
        return {
            name: [batch_size if size == "batch" else size for size in shape] for name, shape in self.inputs.items()
        }


@dataclasses.dataclass(frozen=True)
class Plan:
    """A model with the signatures and metadata of its export."""

    model: Any
    entries: Mapping[str, Entry]
    metadata: Metadata

    @property
    def clusters(self) -> bool:
        return "embed" in self.entries

    def num_sources(self, signature: str) -> int:
        """The signature that tracks voices gives a source for each that it can hold."""
        return self.entries[TRACK].shapes(1)["voices"][1] if signature == TRACK else self.metadata.num_sources

    def extra_inputs(self) -> dict[str, np.ndarray]:
        """Values to try for what `serving_default` takes beside the mixture."""
        random, shapes = np.random.default_rng(0), self.metadata.extra_inputs or {}
        return {name: random.random((1, *shape), np.float32) for name, shape in shapes.items()}

    def with_full_band(self, wide: "Plan") -> "Plan":
        """One file for both rates, in which the weights stand once."""
        twins = {FULL_BAND[name]: entry for name, entry in wide.entries.items()}
        metadata = dataclasses.replace(self.metadata, full_band_rate=wide.metadata.sample_rate)
        return Plan(self.model, {**self.entries, **twins}, metadata)

    def only(self, signature: str) -> "Plan":
        return Plan(self.model, {signature: self.entries[signature]}, self.metadata)

    @classmethod
    def of(
        cls, model: Any, samples: int | None = None, streaming: bool = False, block_length: int | None = None
    ) -> "Plan":
        entries = {
            name: Entry(
                signature.function,
                {
                    argument: ("batch", *(samples if size is None else size for size in shape))
                    for argument, shape in signature.inputs.items()
                },
            )
            for name, signature in model.signatures().items()
        }
        metadata = dataclasses.replace(model.metadata, samples=samples, block_length=None, latency=None)
        if streaming:
            stream = model.streaming(block_length)
            block = (1, *signal_shape(metadata, stream.block_length))
            entries[STREAM] = Entry(stream.step, {"mixture": block, "state": (stream.state_size,)})
            metadata = dataclasses.replace(metadata, block_length=stream.block_length, latency=stream.latency)
        return cls(model, entries, metadata)


def signal_shape(metadata: Metadata, samples: int) -> tuple[int, ...]:
    return (samples,) if metadata.channels == 1 else (samples, metadata.channels)
