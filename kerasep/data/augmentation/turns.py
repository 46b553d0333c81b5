"""Makes talkers who all speak at once take turns, as they do in a conversation."""

import numpy as np

from kerasep.data.mixing.settings import Range

_GOES_ON = 0.25  # Without this, a model could learn to change outputs at every pause, and never listen to the voice.
_SHORTEST_PAUSE_SECONDS = 0.2
_REACH_SECONDS = 0.15
_FRAME_SECONDS = 0.02


def take_turns(rng: np.random.Generator, heard: np.ndarray, lengths: Range, gaps: Range, sample_rate: int) -> None:
    """Silences each source of `(versions, sources, samples, channels)` outside its turns, in place."""
    count, samples = heard.shape[1:3]
    frame = max(1, round(_FRAME_SECONDS * sample_rate))
    frames = -(-samples // frame)
    framed = np.pad(heard[0], ((0, 0), (0, frames * frame - samples), (0, 0))).reshape(count, frames, -1)
    powers = np.einsum("sft,sft->sf", framed, framed)
    gates = np.zeros((count, frames), np.float32)
    for talker, start, stop in _turns(rng, count, samples / sample_rate, lengths, gaps):
        first, last = (_quietest_near(powers[talker], seconds * sample_rate / frame) for seconds in (start, stop))
        gates[talker, first:last] = 1
    # Straight lines from the centre of each frame to that of the next.
    gates = np.pad(gates, ((0, 0), (1, 1)), mode="edge")[..., None]
    lines = gates[:, :-1] + np.diff(gates, axis=1) * (np.arange(frame, dtype=np.float32) / frame)
    heard *= lines.reshape(count, -1, 1)[:, frame // 2 : frame // 2 + samples]


def _turns(
    rng: np.random.Generator, count: int, seconds: float, lengths: Range, gaps: Range
) -> list[tuple[int, float, float]]:
    """Who speaks from when to when. The window opens in the middle of a turn."""
    talker, length = int(rng.integers(count)), rng.uniform(*lengths)
    start, turns = -rng.uniform(0, 0.7) * length, []
    while start < seconds:
        turns.append((talker, start, start + length))
        gap = max(rng.uniform(*gaps), -length / 2)
        if count == 1 or rng.random() < _GOES_ON:
            gap = max(abs(gap), _SHORTEST_PAUSE_SECONDS)
        else:
            talker = (talker + int(rng.integers(1, count))) % count
        start, length = start + length + gap, rng.uniform(*lengths)
    return turns


def _quietest_near(powers: np.ndarray, frame: float) -> int:
    """A turn starts and ends between words where it can, so that no cut gives it away."""
    if not 0 < frame < len(powers):
        return 0 if frame <= 0 else len(powers)
    reach = round(_REACH_SECONDS / _FRAME_SECONDS)
    first = max(0, int(frame) - reach)
    return first + int(np.argmin(powers[first : int(frame) + reach + 1]))
