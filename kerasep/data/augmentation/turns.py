"""Makes talkers who all speak at once take turns, as they do in a conversation."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kerasep.data.augmentation import speed, timbre
from kerasep.data.mixing.settings import Range

_GOES_ON = 0.25  # Without this, a model could learn to change outputs at every pause, and never listen to the voice.
_SHORTEST_PAUSE_SECONDS = 0.2
_REPLY_SECONDS = (0.4, 1.1)
_PITCH_FACTORS = (0.84, 0.88, 0.92, 0.96, 1.04, 1.09, 1.14, 1.2, 1.25)
_EFFORT = np.array([-0.5, -0.5, -0.4, -0.1, 0.3, 0.6, 0.7, 0.7])  # An equaliser's shape: a raised voice is brighter.
_EFFORT_DB_AN_OCTAVE, _EFFORT_SPREAD_DB = 8.0, 3.0
_REACH_SECONDS = 0.15
_FRAME_SECONDS = 0.02


class Turn(NamedTuple):
    talker: int
    start: float
    stop: float
    gain: float = 1.0


def silence_outside(turns: Iterable[Turn], heard: np.ndarray, sample_rate: int) -> None:
    """Silences each source of `(versions, sources, samples, channels)` outside its turns, in place."""
    count, samples = heard.shape[1:3]
    frame = max(1, round(_FRAME_SECONDS * sample_rate))
    gates = np.zeros((count, -(-samples // frame)), np.float32)
    for talker, start, stop, gain in turns:
        first, last = (_quietest_near(heard[0, talker], at * sample_rate / frame, frame) for at in (start, stop))
        gates[talker, first:last] = gain
    for source, gate in zip(heard.swapaxes(0, 1), gates, strict=True):
        position = 0
        for change in np.flatnonzero(np.diff(gate)).tolist():  # A straight line between two frames' centres.
            centre = change * frame + frame // 2
            line = np.linspace(gate[change], gate[change + 1], frame, endpoint=False, dtype=np.float32)
            source[:, position:centre] *= gate[change]
            source[:, centre : centre + frame] *= line[: samples - centre, None]
            position = centre + frame
        source[:, position:] *= gate[-1]


def in_turn(rng: np.random.Generator, count: int, seconds: float, lengths: Range, gaps: Range) -> list[Turn]:
    """Who speaks from when to when. The window opens in the middle of a turn."""
    talker, length = int(rng.integers(count)), rng.uniform(*lengths)
    start, turns = -rng.uniform(0, 0.7) * length, []
    while start < seconds:
        turns.append(Turn(talker, start, start + length))
        gap = max(rng.uniform(*gaps), -length / 2)
        if count == 1 or rng.random() < _GOES_ON:
            gap = max(abs(gap), _SHORTEST_PAUSE_SECONDS)
        else:
            talker = (talker + int(rng.integers(1, count))) % count
        start, length = start + length + gap, rng.uniform(*lengths)
    return turns


def reply_to(turn: Turn, rng: np.random.Generator, count: int) -> Turn:
    """A word or two from another talker, who does not wait for the turn to end."""
    start = rng.uniform(turn.start, turn.stop)
    return Turn((turn.talker + int(rng.integers(1, count))) % count, start, start + rng.uniform(*_REPLY_SECONDS))


def vary_voice(turn: Turn, rng: np.random.Generator, heard: np.ndarray, sample_rate: int) -> None:
    """Changes the pitch, pace and effort of one turn in `(versions, sources, samples, channels)`, in place."""
    margin, samples = _REACH_SECONDS + _FRAME_SECONDS, heard.shape[2]
    start, stop = (int(np.clip(at * sample_rate, 0, samples)) for at in (turn.start - margin, turn.stop + margin))
    factor = float(rng.choice(_PITCH_FACTORS))
    effort_db = _EFFORT_DB_AN_OCTAVE * np.log2(factor) + rng.uniform(-_EFFORT_SPREAD_DB, _EFFORT_SPREAD_DB)
    said = heard[:, turn.talker].take(start + np.arange(speed.input_length(stop - start, factor)), 1, mode="wrap")
    if stop > start:
        faster = np.stack([speed.change_speed(version, stop - start, factor) for version in said])
        heard[:, turn.talker, start:stop] = timbre.recoloured(faster, sample_rate, effort_db * _EFFORT, 1 / factor)


def _quietest_near(signal: np.ndarray, place: float, frame: int) -> int:
    """A turn starts and ends between words where it can, so that no cut gives it away. Places are in frames."""
    whole, reach = len(signal) // frame, round(_REACH_SECONDS / _FRAME_SECONDS)
    if not 0 < place < whole:
        return 0 if place <= 0 else whole + 1
    first, last = max(0, int(place) - reach), min(int(place) + reach + 1, whole)
    framed = signal[first * frame : last * frame].reshape(last - first, -1)
    return first + int(np.argmin(np.einsum("ft,ft->f", framed, framed)))
