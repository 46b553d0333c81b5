"""The steps that make an example. Each is called as `transform(scene, rng)`, and changes the `Scene` in place.

```python
def clip(scene, rng):
    limit = rng.uniform(0.2, 1.0) * np.abs(scene.mixture).max()
    scene.mixture = np.clip(scene.mixture, -limit, limit)


Mixing(transforms=[Sometimes(0.1, clip), Sometimes(0.3, LowPass((2000, 4000)))])
```
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from kerasep.data.augmentation import effects, timbre, turns
from kerasep.data.augmentation.scene import Scene, Transform, gain_to, power
from kerasep.data.mixing.settings import Mixing, Range

__all__ = [
    "Codec",
    "Conversation",
    "Fader",
    "Flip",
    "LowPass",
    "Microphones",
    "Mute",
    "Offset",
    "Scene",
    "SilentSources",
    "Sometimes",
    "Sparse",
    "Telephone",
    "Timbre",
    "Turns",
]

_COLOUR_POINTS = 20  # about a third of an octave apart at 16 kHz
_MOST_BOOST_DB = 8.0  # A band that one recording lacks is taken from the others, since raising it would give noise.
_FADER_SECONDS = (-1.0, -0.1, -0.02, 0.02, 0.1, 1.0)  # Below zero, the change lies before the moment.
_HIGHEST_PEAK = 0.99
_LARGEST_OFFSET = 1.5
_MUTED_SHARE = (0.1, 0.7)
_MUTED_FROM_THE_START = 0.7


@dataclasses.dataclass
class Sometimes:
    """Runs `transform` with a probability, and else `otherwise`, if there is one."""

    probability: float
    transform: Transform
    otherwise: Transform | None = None

    def __call__(self, scene: Scene, rng: np.random.Generator) -> None:
        if chosen := self.transform if effects.happens(rng, self.probability) else self.otherwise:
            scene.transformed([chosen], rng)


@dataclasses.dataclass
class Timbre:
    """Gives each source a random equaliser of up to so many dB either way, and moves its formants by a factor."""

    equaliser_db: float = Mixing.equaliser_db
    formant_shift: Range = Mixing.formant_shift

    def __call__(self, scene: Scene, rng: np.random.Generator) -> None:
        if self.equaliser_db or tuple(self.formant_shift) != (1, 1):
            sources = [self._recoloured(source, scene.sample_rate, rng) for source in scene.tracks.swapaxes(0, 1)]
            scene.tracks = np.stack(sources, axis=1) if len(sources) > 1 else sources[0][:, None]

    def _recoloured(self, source: np.ndarray, sample_rate: int, rng: np.random.Generator) -> np.ndarray:
        gains_db = rng.uniform(-self.equaliser_db, self.equaliser_db, timbre.EQUALISER_POINTS)
        return timbre.recoloured(source, sample_rate, gains_db, rng.uniform(*self.formant_shift))


@dataclasses.dataclass
class Flip:
    """Reverses each source's channels and negates it, each by chance."""

    channel_swap_probability: float = Mixing.channel_swap_probability
    sign_flip_probability: float = Mixing.sign_flip_probability

    def __call__(self, scene: Scene, rng: np.random.Generator) -> None:
        for source in scene.tracks.swapaxes(0, 1):
            if effects.happens(rng, self.channel_swap_probability):
                source[:] = source[..., ::-1]
            if effects.happens(rng, self.sign_flip_probability):
                source *= -1


@dataclasses.dataclass
class Turns:
    """Makes the sources take turns of so many seconds, with gaps between them. A negative gap is an overlap."""

    seconds: Range = Mixing.turn_seconds
    gap_seconds: Range = Mixing.turn_gap_seconds

    def __call__(self, scene: Scene, rng: np.random.Generator) -> None:
        count, samples = scene.tracks.shape[1:3]
        plan = turns.in_turn(rng, count, samples / scene.sample_rate, self.seconds, self.gap_seconds)
        turns.silence_outside(plan, scene.tracks, scene.sample_rate)


@dataclasses.dataclass
class Conversation:
    """Lets the sources that sound take turns, with short replies and changing voices.

    Attributes:
        overlap_probability: How often two talkers speak all the time instead.
        seconds: The length of a turn.
        gap_seconds: From the end of one turn to the start of the next. Below zero, they overlap.
        reply_probability: How often another talker says a word or two during a turn.
        level_db: Each turn is up to this much louder or quieter.
        expression_probability: How often a turn is up to 3 semitones lower and softer or 4 higher and brighter, with
            the formants where they were. People who talk freely vary far more than readers do.
    """

    overlap_probability: float = 0.0
    seconds: Range = (0.6, 4.0)
    gap_seconds: Range = (-0.8, 1.2)
    reply_probability: float = 0.3
    level_db: float = 3.0
    expression_probability: float = 0.5

    def __call__(self, scene: Scene, rng: np.random.Generator) -> None:
        count, seconds = 1 + max(scene.sounding(), default=0), scene.tracks.shape[2] / scene.sample_rate
        if count == 2 and effects.happens(rng, self.overlap_probability):
            return
        plan = turns.in_turn(rng, count, seconds, self.seconds, self.gap_seconds)
        for turn in plan:
            if effects.happens(rng, self.expression_probability):
                turns.vary_voice(turn, rng, scene.tracks, scene.sample_rate)
        answered = [turn for turn in plan if count > 1 and effects.happens(rng, self.reply_probability)]
        plan = [*(turns.reply_to(turn, rng, count) for turn in answered), *plan]
        plan = [turn._replace(gain=10 ** (rng.uniform(-self.level_db, self.level_db) / 20)) for turn in plan]
        turns.silence_outside(plan, scene.tracks[:, :count], scene.sample_rate)


@dataclasses.dataclass
class Microphones:
    """Colours each source as `Timbre` does, but keeps its level, and often gives them all one microphone.

    Attributes:
        shared_probability: How often their long-term spectra are drawn together and they pass one equaliser, so that
            the colour of a recording does not tell them apart.
        equaliser_db: An equaliser's gains are up to this much either way.
        formant_shift: The factor by which each source's formants move.
    """

    shared_probability: float = 1.0
    equaliser_db: float = 6.0
    formant_shift: Range = Mixing.formant_shift

    def __call__(self, scene: Scene, rng: np.random.Generator) -> None:
        sources = [scene.tracks[:, index] for index in scene.sounding()]
        changes = rng.uniform(-self.equaliser_db, self.equaliser_db, (len(sources), timbre.EQUALISER_POINTS))
        if len(sources) > 1 and effects.happens(rng, self.shared_probability):
            spectra = np.array(
                [timbre.long_term_spectrum(one[0], scene.sample_rate, _COLOUR_POINTS) for one in sources]
            )
            common = np.minimum(spectra.mean(axis=0), spectra.min(axis=0) + _MOST_BOOST_DB)
            colour = np.interp(np.linspace(0, 1, _COLOUR_POINTS), np.linspace(0, 1, changes.shape[1]), changes[0])
            # Voices differ in colour by nature too, so some examples keep a part of the difference.
            changes = min(rng.uniform(0.5, 1.5), 1.0) * (common - spectra) + colour
        for source, gains_db in zip(sources, changes, strict=True):
            recoloured = timbre.recoloured(source, scene.sample_rate, gains_db, rng.uniform(*self.formant_shift))
            np.multiply(recoloured, gain_to(math.sqrt(power(source)), recoloured), out=source)


@dataclasses.dataclass
class Fader:
    """Changes the level on one side of a moment, at once or over a second: one source's, or that of them all.

    Attributes:
        decibels: The largest change. The first source alone gets louder and any other quieter, so it is never buried.
    """

    decibels: float = 28.0

    def __call__(self, scene: Scene, rng: np.random.Generator) -> None:
        count, samples = scene.tracks.shape[1:3]
        seconds = (np.arange(samples, dtype=np.float32) - rng.uniform(0.2, 0.8) * samples) / scene.sample_rate
        ramp = np.clip(seconds / float(rng.choice(_FADER_SECONDS)), 0, 1)
        gains = np.exp(np.float32(rng.uniform(0, self.decibels) * math.log(10) / 20) * ramp)[:, None]
        chosen = int(rng.integers(count + 1))
        scene.tracks[:, slice(None) if chosen == count else chosen] *= 1 / gains if chosen else gains


@dataclasses.dataclass
class Sparse:
    """Silences a share of each source."""

    share: Range = Mixing.sparse_share

    def __call__(self, scene: Scene, rng: np.random.Generator) -> None:
        for source in scene.tracks.swapaxes(0, 1):
            effects.silence_stretch(rng, source, rng.uniform(*self.share), scene.sample_rate)


@dataclasses.dataclass
class SilentSources:
    """Silences some sources wholly, and never all."""

    def __call__(self, scene: Scene, rng: np.random.Generator) -> None:
        if (count := len(scene.sources)) > 1:
            silent = rng.permutation(count)[: rng.integers(1, count)]
            scene.tracks[:, silent] = 0
            if scene.levels is not None:
                scene.levels[silent] = 0


@dataclasses.dataclass
class Telephone:
    """Cuts mixture and targets to 300 to 3,400 Hz."""

    def __call__(self, scene: Scene, rng: np.random.Generator) -> None:
        scene.filter(lambda signals: effects.telephone(signals, scene.sample_rate))


@dataclasses.dataclass
class LowPass:
    """Leaves mixture and targets nothing above a frequency."""

    hertz: Range = Mixing.low_pass_hz

    def __call__(self, scene: Scene, rng: np.random.Generator) -> None:
        scene.filter(lambda signals: effects.low_pass(signals, scene.sample_rate, rng.uniform(*self.hertz)))


@dataclasses.dataclass
class Codec:
    """Passes the mixture alone through one of the codecs, at a low bit rate."""

    codecs: Sequence[str] = Mixing.codecs

    def __call__(self, scene: Scene, rng: np.random.Generator) -> None:
        scene.mixture = effects.coded(rng, scene.mixture, scene.sample_rate, str(rng.choice(self.codecs)))


@dataclasses.dataclass
class Offset:
    """Adds a constant to the mixture alone, of up to 1.5 times its RMS level."""

    def __call__(self, scene: Scene, rng: np.random.Generator) -> None:
        mixture = scene.mixture
        scene.add(np.full_like(mixture, rng.uniform(-_LARGEST_OFFSET, _LARGEST_OFFSET) * math.sqrt(power(mixture))))


@dataclasses.dataclass
class Mute:
    """Zeroes 10 to 70 % of mixture and targets, as a muted microphone does: seven times in ten from the start."""

    def __call__(self, scene: Scene, rng: np.random.Generator) -> None:
        samples = scene.tracks.shape[2]
        length = int(rng.uniform(*_MUTED_SHARE) * samples)
        start = 0 if rng.random() < _MUTED_FROM_THE_START else int(rng.integers(samples - length + 1))
        gate = np.ones((samples, 1), np.float32)
        gate[start : start + length] = 0
        scene.filter(lambda signals: signals * gate)


@dataclasses.dataclass
class Level:
    """Brings the mixture to an RMS level against full scale, or lower if it would clip."""

    decibels: Range = Mixing.level_db

    def __call__(self, scene: Scene, rng: np.random.Generator) -> None:
        mixture = scene.mixture
        peak = float(max(mixture.max(), -mixture.min(), 1e-12))
        gain = min(gain_to(10 ** (rng.uniform(*self.decibels) / 20), mixture), _HIGHEST_PEAK / peak)
        scene.tracks *= gain
        scene.rest = None if scene.rest is None else scene.rest * gain
