"""Profiles of the voices in a recording, learnt from the separated outputs themselves."""

import functools
from typing import NamedTuple

import numpy as np

from kerasep.audio import pitch, spectra

_BANDS, _CEPSTRA = 48, 28
_PITCH_BINS = 36
_FLOOR = 1e-2  # of a frame's mean power: what is weaker was left by the mask, and is not the voice
_AUDIBLE = 1e-2  # of the recording's power
_PRIOR_FRAMES, _PRIOR_WIDTH = 30.0, 1.5
_DOMINANCE = 1.5  # how steeply the weaker output of a frame counts for less
_PITCH_WEIGHT = 2.0
_LEAST_VARIANCE = 0.05
_MOST_EVIDENCE = 6.0  # nats from one frame


class Frames(NamedTuple):
    """What is known of each output in each frame: arrays of `(frames, outputs, ...)`.

    Attributes:
        timbre: Cepstra and the balance between the channels, then a constant 1.
        pitch: The strength of the periodicity, in the bin of its frequency.
        power: Summed over channels.
    """

    timbre: np.ndarray
    pitch: np.ndarray
    power: np.ndarray


def hop_length(sample_rate: int) -> int:
    return spectra.frame_length(sample_rate, pitch.FRAME_SECONDS) // 2


def describe(sources: np.ndarray, sample_rate: int) -> Frames:
    """Takes `(samples, outputs, channels)`, and gives one frame for each hop that has begun."""
    hop, peak = hop_length(sample_rate), max(float(np.abs(sources).max()), 1e-30)
    by_channel = spectra.power(spectra.analyse(sources / peak, 2 * hop)[:-1])
    spectrum, channel_power = by_channel.sum(axis=2), by_channel.sum(axis=3) + 1e-20
    power = channel_power.sum(axis=2, keepdims=True)
    shape = (spectrum * (spectrum.shape[-1] / power)).reshape(power.size, -1)
    bands, cosines = _transforms(2 * hop, sample_rate)
    cepstra = (np.log(shape @ bands + _FLOOR) @ cosines).reshape(*power.shape[:2], -1)
    balance = 4 * np.sqrt(channel_power / power)[..., : 8 if sources.shape[2] > 1 else 0]
    candidates, voicing = pitch.estimate(spectrum, sample_rate)
    pitches = np.eye(_PITCH_BINS, dtype=np.float32)[candidates * _PITCH_BINS // len(pitch.CANDIDATES)]
    pitches *= voicing[..., None]
    timbre = np.concatenate([cepstra, balance, np.ones_like(power)], axis=2)
    return Frames(timbre, pitches, power[..., 0].astype(np.float64) * peak**2)


def presence(frames: Frames, level: float) -> np.ndarray:
    """From 0 to 1, how far each output is both audible and more than the leakage of another."""
    share = frames.power / frames.power.max(axis=1, keepdims=True)
    return (frames.power / (frames.power + _AUDIBLE * level) * share**_DOMINANCE).astype(np.float32)


class Profiles(NamedTuple):
    """For each voice, the sums that fit a Gaussian to its timbre and a histogram to its pitch."""

    moments: np.ndarray  # (voices, features, features); the last row holds the sums, and its last entry the count
    pitches: np.ndarray  # (voices, bins)

    @classmethod
    def of(cls, frames: Frames, weights: np.ndarray) -> "Profiles":
        """`weights` is `(frames, outputs, voices)`: how much each frame of each output counts toward each voice."""
        timbre, pitches = (array.reshape(-1, array.shape[2]) for array in (frames.timbre, frames.pitch))
        weights = weights.reshape(len(timbre), -1).T
        return cls(np.stack([(timbre.T * voice) @ timbre for voice in weights]).astype(np.float64), weights @ pitches)

    def plus(self, other: "Profiles | None", weight: float = 1.0) -> "Profiles":
        if other is None:
            return self
        return Profiles(self.moments + weight * other.moments, self.pitches + weight * other.pitches)

    def counts(self) -> np.ndarray:
        """The frames of each voice."""
        return self.moments[:, -1, -1] + 1e-6

    def fit(self) -> float:
        """The log-likelihood of the frames, up to a constant, if the voices share one covariance."""
        pitches = _smoothed(self.pitches) + 1
        of_pitch = np.sum(self.pitches * np.log(pitches / pitches.sum(axis=1, keepdims=True)))
        return float(of_pitch - self.counts().sum() / 2 * np.linalg.slogdet(self._means_and_covariance()[1])[1])

    def distances(self) -> np.ndarray:
        """`(voices, voices)`: the squared Mahalanobis distances between their mean timbres."""
        means, covariance = self._means_and_covariance()
        differences = means[:, None] - means
        return np.sum(differences @ np.linalg.inv(covariance) * differences, axis=2)

    def sharing_a_covariance(self) -> "Profiles":
        """A voice's own covariance has learnt any frames that it was wrongly given. These profiles hardly have."""
        means, covariance = self._means_and_covariance()
        means = np.pad(means, [(0, 0), (0, 1)], constant_values=1)
        spread = np.pad(covariance - _LEAST_VARIANCE * np.eye(len(covariance)), (0, 1))
        return Profiles(self.counts()[:, None, None] * (means[:, :, None] * means[:, None] + spread), self.pitches)

    def _means_and_covariance(self) -> tuple[np.ndarray, np.ndarray]:
        counts = self.counts()
        means = self.moments[:, -1, :-1] / counts[:, None]
        scatter = self.moments[:, :-1, :-1].sum(axis=0) - (means.T * counts) @ means
        return means, scatter / counts.sum() + _LEAST_VARIANCE * np.eye(len(scatter))

    def evidence(self, frames: Frames) -> np.ndarray:
        """`(frames, outputs, voices)`: the log-likelihood of each voice, over that of anybody's voice.

        A voice that has hardly been heard is a little wider than all voices together, so a newcomer goes to it.
        """
        pooled = self.moments.sum(axis=0) + 1e-6 * np.eye(self.moments.shape[1])
        pooled /= pooled[-1, -1]
        prior = pooled + (_PRIOR_WIDTH - 1) * (pooled - np.outer(pooled[-1], pooled[-1]))
        moments = [*(self.moments + _PRIOR_FRAMES * prior), pooled]
        pitches = _smoothed(np.concatenate([self.pitches, self.pitches.sum(axis=0, keepdims=True)]))
        pitches = 0.9 * (pitches + 1) / (pitches + 1).sum(axis=1, keepdims=True) + 0.1 / _PITCH_BINS
        scores = np.stack([_log_density(frames.timbre[..., :-1], voice) for voice in moments], axis=2)
        scores += _PITCH_WEIGHT * np.tensordot(frames.pitch, np.log(pitches.T).astype(np.float32), 1)
        return _MOST_EVIDENCE * np.tanh((scores[..., :-1] - scores[..., -1:]) / _MOST_EVIDENCE)


def _smoothed(pitches: np.ndarray) -> np.ndarray:
    return np.array([np.convolve(histogram, [0.25, 0.5, 0.25], "same") for histogram in pitches])


def _log_density(features: np.ndarray, moments: np.ndarray) -> np.ndarray:
    moments = moments / moments[-1, -1]
    mean = moments[-1, :-1]
    factor = np.linalg.cholesky(moments[:-1, :-1] - np.outer(mean, mean) + _LEAST_VARIANCE * np.eye(len(mean)))
    whitened = (features.reshape(-1, len(mean)) - mean.astype(np.float32)) @ np.linalg.inv(factor).T.astype(np.float32)
    distances = np.einsum("nf,nf->n", whitened, whitened).reshape(features.shape[:2])
    return -0.5 * distances - np.log(factor.diagonal()).sum()


@functools.cache
def _transforms(length: int, sample_rate: int) -> tuple[np.ndarray, np.ndarray]:
    """Mel bands, and the cosine transform over them."""
    hertz = np.fft.rfftfreq(length, 1 / sample_rate)[:, None]
    mel = np.log1p(hertz / 700) / np.log1p(min(sample_rate / 2, 8000) / 700) * (_BANDS + 1)
    bands = np.maximum(1 - np.abs(mel - np.arange(1, _BANDS + 1)), 0)
    bands /= np.maximum(bands.sum(axis=0), 1e-6)
    cosines = np.cos(np.pi / _BANDS * np.outer(np.arange(_BANDS) + 0.5, np.arange(1, _CEPSTRA + 1)))
    return bands.astype(np.float32), (cosines * np.sqrt(2 / _BANDS)).astype(np.float32)
