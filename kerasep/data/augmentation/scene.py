"""An example while it is being made: what every transform works on."""

import dataclasses
import math
from collections.abc import Callable, Iterable

import numpy as np

from kerasep.errors import SettingError


@dataclasses.dataclass(eq=False)
class Scene:
    """Sources, and whatever else reaches the microphone. The mixture is their sum, so it follows every change.

    Attributes:
        tracks: `(1 or 2, sources, samples, channels)`: the targets, then any reverberation that they leave out.
        sample_rate: In hertz.
        rest: `(samples, channels)` that is in the mixture alone, like noise or a codec's error, or None.
        levels: Each source's RMS level while it sounds, where that is known.
    """

    tracks: np.ndarray
    sample_rate: int
    rest: np.ndarray | None = None
    levels: np.ndarray | None = None

    @property
    def sources(self) -> np.ndarray:
        """The targets, `(sources, samples, channels)`. Change them in place, or assign to them."""
        return self.tracks[0]

    @sources.setter
    def sources(self, sources: np.ndarray) -> None:
        self.tracks[0] = _shaped(sources, self.tracks[0].shape, "sources")

    @property
    def mixture(self) -> np.ndarray:
        """A new array `(samples, channels)`. Assigning to it leaves the targets as they are."""
        first, *others = list(self.tracks.reshape(-1, *self.tracks.shape[2:])) + [self.rest] * (self.rest is not None)
        mixture = first + others.pop() if others else first.copy()
        for other in others:
            mixture += other
        return mixture

    @mixture.setter
    def mixture(self, mixture: np.ndarray) -> None:
        self.rest = _shaped(mixture, self.tracks.shape[2:], "mixture") - self.tracks.sum(axis=(0, 1))

    def sounding(self) -> list[int]:
        """The places of the sources that are not silent."""
        return [index for index, source in enumerate(self.sources) if power(source)]

    def add(self, signal: np.ndarray) -> None:
        """Adds to the mixture alone."""
        signal = _shaped(signal, self.tracks.shape[2:], "mixture")
        self.rest = signal if self.rest is None else self.rest + signal

    def filter(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        """Passes mixture and targets through one linear function of `(signals, samples, channels)`."""
        signals = self.tracks.reshape(-1, *self.tracks.shape[2:])
        count = len(signals)
        if self.rest is not None:
            signals = np.concatenate([signals, self.rest[None]])
        signals = _shaped(function(signals), signals.shape, "signals")
        self.tracks, self.rest = signals[:count].reshape(self.tracks.shape), None if self.rest is None else signals[-1]

    def transformed(self, transforms: Iterable["Transform"], rng: np.random.Generator) -> "Scene":
        for transform in transforms:
            if (result := transform(self, rng)) is not None and result is not self:
                raise SettingError(f"The transform {transform!r} returned a value. It has to change the scene itself.")
        return self


Transform = Callable[[Scene, np.random.Generator], object]


def power(signal: np.ndarray) -> float:
    flat = signal.reshape(-1)
    return float(flat @ flat) / flat.size


def gain_to(level: float, signal: np.ndarray) -> float:
    """The factor that brings a signal to an RMS level. Silence stays silence."""
    rms = math.sqrt(power(signal))
    return level / rms if rms > 1e-15 else 0.0


def _shaped(signal: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    if np.shape(signal) != shape:
        raise SettingError(f"A transform gave the scene's {name} the shape {np.shape(signal)}, not {shape}.")
    return np.asarray(signal, np.float32)
