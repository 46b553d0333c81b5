"""Lets a mono model separate several channels: one downmix in, each source's image in every channel out."""

import numpy as np

from kerasep.audio import spectra

_FRAME_SECONDS = 0.064
_NEGLIGIBLE = 1e-4  # a principal component with less of the strongest one's power holds no source of its own
_MOST_COMPONENTS = 8
_ITERATIONS = 2
_LOADING = 1e-3
_TINY = 1e-13


class Downmix:
    """One channel in which nothing of `(samples, channels)` cancels, and the way back from it.

    Channels that are multiples of one signal reduce to that signal. Otherwise each time-frequency bin gets the
    magnitude of all channels together, and the phase of their principal components added in quadrature. A plain sum
    would lose a talker who is in opposite phase, and the first component alone one who is panned the other way.

    Attributes:
        signal: `(samples,)`.
    """

    def __init__(self, mixture: np.ndarray, sample_rate: int) -> None:
        self._axes = _principal_axes(mixture)
        components = mixture @ self._axes
        self._remainder = mixture - components @ self._axes.T
        self._length = spectra.frame_length(sample_rate, _FRAME_SECONDS)
        self._scale = np.float32(mixture.shape[1] ** -0.5)  # equal channels keep their level
        if components.shape[1] == 1:
            self._observed = None
            self.signal = self._scale * components[:, 0]
            return
        self._level = np.abs(components).max()
        self._observed = spectra.analyse(components / self._level, self._length)  # (frames, components, bins)
        reference = self._observed[:, 0] + 1j * self._observed[:, 1]
        gains = np.sqrt(spectra.power(self._observed).sum(axis=1) / (spectra.power(reference) + _TINY))
        self.signal = self._scale * self._level * spectra.synthesise(gains * reference, len(mixture))

    def images(self, sources: np.ndarray) -> np.ndarray:
        """Maps the `(samples, sources)` separated from `signal` to `(samples, sources, channels)`."""
        if self._observed is None:
            images = sources[:, :, None] * (self._axes[:, 0] / self._scale)
        else:
            powers = spectra.power(spectra.analyse(sources / (self._scale * self._level), self._length))
            filtered = spectra.synthesise(_wiener_filter(self._observed, powers), len(sources))
            images = filtered @ (self._level * self._axes.T)
        images += self._remainder[:, None] / sources.shape[1]
        return images


def _principal_axes(mixture: np.ndarray) -> np.ndarray:
    """`(channels, components)`, strongest first."""
    parts = (part.astype(np.float64) for part in np.array_split(mixture, mixture.shape[1]))
    powers, axes = np.linalg.eigh(sum(part.T @ part for part in parts))
    count = np.clip(np.sum(powers > _NEGLIGIBLE * powers[-1]), 1, _MOST_COMPONENTS)
    axes = axes[:, ::-1][:, :count]
    return (axes * np.where(axes.sum(axis=0) < 0, -1, 1)).astype(np.float32)


def _wiener_filter(observed: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Returns `(frames, sources, channels, bins)` that sum to `observed`, given `(frames, sources, bins)` powers.

    It is the multichannel Wiener filter: each source's direction at each frequency is estimated from its present
    image, and then sharpens that image.
    """
    mixture = np.ascontiguousarray(observed.transpose(2, 0, 1))  # (bins, frames, channels)
    powers = np.ascontiguousarray(powers.transpose(1, 2, 0)) + _TINY  # (sources, bins, frames)
    shares = powers / powers.sum(axis=0)
    images = shares[..., None] * mixture
    identity = np.eye(mixture.shape[-1], dtype=np.float32)
    for _ in range(_ITERATIONS):
        covariances = images.swapaxes(-1, -2) @ images.conj() + _TINY * identity  # (sources, bins, channels, channels)
        covariances /= np.trace(covariances, axis1=-2, axis2=-1).real[..., None, None]
        covariances += _LOADING * identity
        total = shares.transpose(1, 2, 0) @ covariances.swapaxes(0, 1).reshape(len(mixture), len(shares), -1)
        whitened = _solve(total.reshape(*mixture.shape, -1), mixture)
        images = shares[..., None] * (whitened @ covariances.swapaxes(-1, -2))
    return images.transpose(2, 0, 3, 1)


def _solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if vectors.shape[-1] > 2:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    # Stereo in closed form is many times faster than LAPACK on each bin.
    (a, b), (c, d) = np.moveaxis(matrices, (-2, -1), (0, 1))
    left, right = np.moveaxis(vectors, -1, 0)
    return np.stack([d * left - b * right, a * right - c * left], axis=-1) / (a * d - b * c).real[..., None]
