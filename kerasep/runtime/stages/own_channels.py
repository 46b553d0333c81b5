"""Recognises a recording whose sources came in channels of their own, as in a call, and takes the bleed out of them.

No model improves on such channels. What tells them from ordinary stereo is that nearly every time-frequency bin is
clearly loudest in one channel, and that the channels do not rise and fall together.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from kerasep.audio import pitch, spectra
from kerasep.runtime.stages import bleed
from kerasep.runtime.stages.blocks import Queue

MOST_CHANNELS = 8

_CHUNK_FRAMES = 256
_KEPT_SPECTRA, _LEAST_KEPT_FRAMES = 2400, 100
_LEVEL_FRAMES = 16  # a channel's level is that of its loudest half second
_CLEAR_LEAD = 4.0  # in power
_LEAST_CLEAR_SHARE = 0.7
_QUIETEST_SOURCE, _QUIETEST_STEADY_SOURCE = 10**-2.5, 10**-1.2  # of the loudest; below them lie hiss and hum
_STEADY = 0.1  # the share of its level under which a steady sound hardly ever falls
_MOST_CORRELATION = 0.5
_ECHO_FRAMES, _ECHO_CORRELATION = range(2, 20), 0.85
_MOST_LOUDNESS_CHUNKS = 100
_QUIETEST_VOICED_FRAME = 0.01  # of its source's level
_PARTIAL_BINS, _PURE_TONE = 4, 0.97
_WIDEST_GLIDE = 6  # thirds of a semitone from one frame to the next
_LEAST_GLIDES, _LEAST_GLIDING_SHARE = 8, 0.3
_TINY = 1e-20


@dataclasses.dataclass(frozen=True, eq=False)
class OwnChannels:
    """Sources that each have a channel of their own.

    Attributes:
        homes: Each source's channel.
        paths: `(bins, channels, sources)`: how each source reaches each channel. It is 1 at its home.
        are_voices: Whether each is speech or song, and not a beep, a knock, noise or an instrument.
    """

    homes: np.ndarray
    paths: np.ndarray
    are_voices: bool

    def images(self, samples: np.ndarray) -> np.ndarray:
        """Maps `(samples, channels)` to `(samples, sources, channels)`, which sum to it."""
        if np.count_nonzero(self.paths) == len(self.paths) * len(self.homes):
            images = samples[:, None] * self.paths[0].real.T
        else:
            sources = _unmixed(spectra.analyse(samples, 2 * (len(self.paths) - 1)), self.homes, self.paths)
            images = spectra.synthesise(sources[:, :, None] * self.paths.T, len(samples))
        return images + (samples - images.sum(axis=1))[:, None] / len(self.homes)


def find(blocks: Iterable[np.ndarray], sample_rate: int) -> OwnChannels | None:
    """Goes once through `(samples, channels)` blocks, in bounded memory."""
    observed, numbers, loudness = _survey(blocks, spectra.frame_length(sample_rate, pitch.FRAME_SECONDS))
    if len(observed) < 2 * _LEVEL_FRAMES or not observed.any():
        return None
    observed = (observed / np.abs(observed).max()).astype(np.complex64)
    power = spectra.power(observed)
    leads = _clear_leads(power)
    if np.sum(power * leads) < _LEAST_CLEAR_SHARE * power.max(axis=1).sum():
        return None
    levels = _levels(power * leads)
    homes = np.flatnonzero(levels > _QUIETEST_SOURCE * levels.max())
    if len(homes) < 2 or _echoes(loudness[:, homes]):
        return None
    paths = np.stack([bleed.path(observed, home, leads[:, home]) for home in homes.tolist()], axis=2)
    sources = spectra.power(_unmixed(observed, homes, paths))
    if not _are_separate(sources):
        return None
    return OwnChannels(homes, paths, all(_is_voice(one, numbers, sample_rate) for one in sources.swapaxes(0, 1)))


def _unmixed(observed: np.ndarray, homes: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Maps `(frames, channels, bins)` to `(frames, sources, bins)`."""
    return (np.linalg.pinv(paths[:, homes]) @ observed[:, homes].T).T


def _survey(blocks: Iterable[np.ndarray], length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Spectra `(frames, channels, bins)`, their numbers, and the loudness `(frames, channels)` of the first minutes.

    The spectra are, for each channel, the loudest of the frames in which it is the loudest channel.
    """
    kept, numbers = np.zeros((0, 0, 0), np.complex64), np.zeros(0, int)
    loudness: list[np.ndarray] = []
    for index, chunk in enumerate(Queue(blocks).chunks(_CHUNK_FRAMES * length // 2)):
        channels, fresh = chunk.shape[1], spectra.analyse(chunk, length)[1:-2]
        fresh[..., :2] = 0  # an offset is no source
        kept = np.concatenate([kept, fresh]) if len(kept) else fresh
        numbers = np.append(numbers, index * _CHUNK_FRAMES + np.arange(len(fresh)))
        power = np.square(np.abs(kept), dtype=np.float64).sum(axis=2)
        if len(loudness) < _MOST_LOUDNESS_CHUNKS:
            loudness.append(np.sqrt(power[len(kept) - len(fresh) :]))
        by_loudness = np.argsort(-power.max(axis=1))
        count, leaders = max(_KEPT_SPECTRA // channels**2, _LEAST_KEPT_FRAMES), power.argmax(axis=1)[by_loudness]
        chosen = np.sort(np.concatenate([by_loudness[leaders == channel][:count] for channel in range(channels)]))
        kept, numbers = kept[chosen], numbers[chosen]
    return kept, numbers, np.concatenate(loudness or [np.zeros((0, 0))])


def _clear_leads(power: np.ndarray) -> np.ndarray:
    """For `(frames, channels, bins)`, whether the channel is well above every other there."""
    return power > _CLEAR_LEAD * np.sort(power, axis=1)[:, -2:-1]


def _levels(power: np.ndarray) -> np.ndarray:
    return np.sort(power.sum(axis=2), axis=0)[-_LEVEL_FRAMES:].mean(axis=0) + _TINY


def _are_separate(power: np.ndarray) -> bool:
    """Whether `(frames, sources, bins)` are sounds of their own, and not one sound in parts or a noise floor."""
    levels, by_frame = _levels(power), power.sum(axis=2)
    steady = np.quantile(by_frame, 0.2, axis=0) > _STEADY * levels
    loud_enough = levels > np.where(steady, _QUIETEST_STEADY_SOURCE, _QUIETEST_SOURCE) * levels.max()
    clear = np.sum(power * _clear_leads(power / levels[:, None]), axis=(0, 2))
    if not np.all(loud_enough & (clear > _LEAST_CLEAR_SHARE * by_frame.sum(axis=0))):
        return False
    loudness = np.sqrt(by_frame)
    return not _go_together(loudness, loudness, _MOST_CORRELATION)


def _is_voice(power: np.ndarray, numbers: np.ndarray, sample_rate: int) -> bool:
    """Of `(frames, bins)` with those numbers. A voice has overtones and a pitch that glides, where a note's stands."""
    candidates, voicing = pitch.estimate(power, sample_rate)
    total, strongest_partial = power.sum(axis=1), np.sort(power, axis=1)[:, -_PARTIAL_BINS:].sum(axis=1)
    loud = total > _QUIETEST_VOICED_FRAME * _levels(power[:, None])
    voiced = (voicing == 1) & loud & (strongest_partial < _PURE_TONE * total)
    steps = np.abs(np.diff(candidates))[voiced[1:] & voiced[:-1] & (np.diff(numbers) == 1)]
    return np.sum((steps > 0) & (steps <= _WIDEST_GLIDE)) >= max(_LEAST_GLIDES, _LEAST_GLIDING_SHARE * len(steps))


def _echoes(loudness: np.ndarray) -> bool:
    """Whether one channel repeats another a little later."""
    return any(_go_together(loudness[lag:], loudness[:-lag], _ECHO_CORRELATION) for lag in _ECHO_FRAMES)


def _go_together(first: np.ndarray, second: np.ndarray, correlation: float) -> bool:
    """Whether any column of `first` correlates that well with another column of `second`."""
    first, second = first - first.mean(axis=0), second - second.mean(axis=0)
    together = first.T @ second > correlation * np.outer(*(np.linalg.norm(one, axis=0) for one in (first, second)))
    np.fill_diagonal(together, False)
    return bool(together.any())
