"""What every back end offers: metadata, and named functions from arrays to arrays."""

from collections.abc import Collection

import numpy as np

from kerasep.errors import ModelError
from kerasep.metadata import Metadata

DEFAULT, STREAM = "serving_default", "stream"
FULL_BAND = {DEFAULT: "full_band", STREAM: "full_band_stream"}
"""The twins that a file may hold of those two, for its `full_band_rate`."""


class Backend:
    """A model that can be run.

    Attributes:
        name: What errors call the model.
        signatures: The names that `run` takes.
        convertible: Whether it holds a `model` that TensorFlow can convert.
    """

    name: str
    metadata: Metadata
    signatures: Collection[str]
    convertible = False

    def run(self, signature: str, **arrays: np.ndarray) -> dict[str, np.ndarray]:
        """Runs one signature. Signals have a batch axis of 1."""
        raise NotImplementedError

    def run_checked(self, signature: str, **arrays: np.ndarray) -> dict[str, np.ndarray]:
        outputs = self.run(signature, **arrays)
        if not all(np.isfinite(output).all() for output in outputs.values()):
            raise ModelError(f"{self.name}: gives NaN or infinite values. Its weights are probably damaged.")
        return outputs

    def input_shape(self, signature: str, name: str) -> tuple[int | None, ...]:
        """The shape of one of a signature's inputs, with None for an axis of any size."""
        raise NotImplementedError

    def for_rate(self, sample_rate: int) -> "Backend":
        """The form of this model that hears the most of a signal at that rate."""
        if sample_rate > self.metadata.sample_rate and self.metadata.full_band_rate:
            return _FullBand(self)
        return self

    def stream_layout(self) -> tuple[int, int, int]:
        """The block length, latency and state size of the signature "stream"."""
        if STREAM not in self.signatures or self.metadata.block_length is None:
            raise ModelError(
                f"{self.name}: cannot stream: it was exported without --streaming, or has layers that need the whole "
                "signal. Use the preset speech2-stream, or export a causal model with --streaming."
            )
        return self.metadata.block_length, self.metadata.latency or 0, self.input_shape(STREAM, "state")[-1] or 0


class _FullBand(Backend):
    def __init__(self, file: Backend) -> None:
        self._file, self.name, self.metadata = file, file.name, file.metadata.at_full_band()
        self.signatures = [name for name, twin in FULL_BAND.items() if twin in file.signatures]

    def run(self, signature: str, **arrays: np.ndarray) -> dict[str, np.ndarray]:
        return self._file.run(FULL_BAND[signature], **arrays)

    def input_shape(self, signature: str, name: str) -> tuple[int | None, ...]:
        return self._file.input_shape(FULL_BAND[signature], name)
