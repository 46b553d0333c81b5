"""The losses from their definitions, in float64, and signals to try them on."""

import numpy as np
import scipy.signal


def signals(sources=3, samples=400, batch=2, noise=0.5, channels=(), seed=0):
    """References, and noisy estimates of them in another order."""
    random = np.random.default_rng(seed)
    references = random.normal(0.1, 1, (batch, sources, samples, *channels))
    estimates = np.stack([random.permutation(example) for example in references])
    return references.astype("float32"), (estimates + random.normal(0, noise, estimates.shape)).astype("float32")


def si_sdr(reference, estimate):
    reference, estimate = reference - reference.mean(0), estimate - estimate.mean(0)
    target = reference * np.sum(reference * estimate) / np.sum(reference**2)
    return -10 * np.log10(np.sum(target**2) / np.sum((estimate - target) ** 2))


def snr(reference, estimate, floor=1e-3):
    return 10 * np.log10(np.sum((reference - estimate) ** 2) / np.sum(reference**2) + floor)


def spectral_snr(reference, estimate, window=512, compression=0.3, phase_share=0.3):
    spectra = [scipy.signal.stft(np.pad(x.T.ravel(), (0, window)), nperseg=window)[2] for x in (reference, estimate)]
    wanted, given = (np.abs(x) ** compression * np.exp(1j * np.angle(x)) for x in spectra)
    error = phase_share * np.abs(wanted - given) ** 2 + (1 - phase_share) * (np.abs(wanted) - np.abs(given)) ** 2
    return 10 * np.log10(error.sum() / np.sum(np.abs(wanted) ** 2) + 1e-3)


LOSSES = {
    "si_sdr": si_sdr,
    "snr": snr,
    "clipped_sdr": lambda reference, estimate: max(snr(reference, estimate, floor=0), -30),
    "mae": lambda reference, estimate: np.abs(reference - estimate).mean(),
    "mse": lambda reference, estimate: np.square(reference - estimate).mean(),
}


def pairwise(name, references, estimates):
    examples = zip(references.astype("float64"), estimates.astype("float64"), strict=True)
    return np.array([[[LOSSES[name](row, column) for column in columns] for row in rows] for rows, columns in examples])
