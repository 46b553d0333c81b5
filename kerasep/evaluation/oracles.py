"""Ideal masks, which are made from the references and so bound what masking an STFT can do."""

import numpy as np

from kerasep.audio import spectra
from kerasep.data import Example

ORACLES = ("oracle-ibm", "oracle-irm")
DEFAULT_WINDOW_MS = 32.0


def apply_oracle(name: str, example: Example, window_ms: float) -> np.ndarray:
    """Masks the mixture's STFT (square-root Hann, half overlap). Noise competes for each bin as one more source."""
    window_length = 2 * max(1, round(window_ms * example.sample_rate / 2000))
    noise = example.mixture - example.sources.sum(axis=0)
    magnitudes = np.stack([np.abs(spectra.analyse(part, window_length)) for part in (*example.sources, noise)])
    if name == "oracle-ibm":
        masks = np.equal.outer(np.arange(len(example.sources)), magnitudes.argmax(axis=0))
    else:
        masks = magnitudes[:-1] / np.maximum(magnitudes.sum(axis=0), np.finfo(np.float32).tiny)
    mixture = spectra.analyse(example.mixture, window_length)
    return np.stack([spectra.synthesise(mask * mixture, len(example.mixture)) for mask in masks], dtype=np.float32)
