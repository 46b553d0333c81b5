"""Small signals, and how alike two are."""

import numpy as np


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(0, 0.1, shape).astype("float32")


def agreement_db(reference, other):
    reference, other = np.asarray(reference, "float64"), np.asarray(other, "float64")
    assert reference.shape == other.shape
    return 10 * np.log10(np.sum(reference**2) / (np.sum((reference - other) ** 2) + 1e-300))


def tones(batch, samples, channels=1):
    """A low and a high tone for each example: `(inputs, sources)` that any model can start to learn."""
    time = np.arange(samples)
    pairs = [[np.sin((0.2 + 0.02 * item) * time), np.sin((1.5 + 0.1 * item) * time)] for item in range(batch)]
    sources = np.asarray(pairs, "float32")
    sources = sources if channels == 1 else np.stack([sources, sources / 2], -1)
    return {"mixture": sources.sum(axis=1), "speakers": np.arange(2 * batch, dtype="int32").reshape(-1, 2)}, sources


def voice(hertz, rate):
    """Half a second of a steady tone with harmonics."""
    phase = 2 * np.pi * hertz * np.arange(rate // 2) / rate
    return np.float32(0.1 * sum(np.sin(harmonic * phase) / harmonic for harmonic in range(1, 8)))
