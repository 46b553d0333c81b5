"""Brings sources from the model's rate back to the recording's, with the band that the model never heard."""

import collections
from collections.abc import Iterable, Iterator

import numpy as np

from kerasep.audio.resampling import resample_blocks
from kerasep.errors import AudioError
from kerasep.runtime.stages.blocks import Queue
from kerasep.runtime.stages.recording import Recording

_FRAME_SAMPLES = 128  # at the model's rate: 8 ms at 16 kHz
_MOST_FRAMES, _MOST_VALUES = 128, 2**19  # in one block


def restore(sources: Iterable[np.ndarray], model_rate: int, recording: Recording) -> Iterator[np.ndarray]:
    """Resamples `(samples, sources, channels)` blocks, and shares out what resampling took from the recording."""
    stride = max(round(recording.sample_rate / model_rate), 1)
    frames = min(max(_MOST_VALUES // (stride * _FRAME_SAMPLES * recording.channels), 1), _MOST_FRAMES)
    flat = (block.reshape(len(block), -1) for block in Queue(sources).chunks(frames * _FRAME_SAMPLES))
    resampled = Queue(resample_blocks(flat, model_rate, recording.sample_rate))
    for above in Queue(_above_band(recording, model_rate)).chunks(stride * _FRAME_SAMPLES * frames):
        block = resampled.take(len(above))
        if len(block) < len(above):
            raise AudioError(f"{recording.name}: grew while it was being read. Wait until it is complete.")
        block = block.reshape(len(above), -1, recording.channels)
        yield block + _shares(block, stride) * above[:, None]


def _above_band(recording: Recording, model_rate: int) -> Iterator[np.ndarray]:
    """What a round trip through the model's rate loses.

    This reads the recording anew: to keep it until its sources are ready would take 6 MB a second at 192 kHz with 8
    channels.
    """
    waiting: collections.deque[np.ndarray] = collections.deque()

    def remembered() -> Iterator[np.ndarray]:
        for block in recording.blocks():
            waiting.append(block)
            yield block

    down = resample_blocks(remembered(), recording.sample_rate, model_rate)
    in_band = Queue(resample_blocks(down, model_rate, recording.sample_rate))
    while len(in_band.peek(1)) and waiting:
        block = waiting.popleft()
        yield block - in_band.take(len(block))


def _shares(sources: np.ndarray, stride: int) -> np.ndarray:
    """Each source's share, from moment to moment, of the power at the top of the model's band."""
    padded = np.pad(sources, [(stride, stride), (0, 0), (0, 0)], mode="edge")
    treble = padded[2 * stride :: stride] + padded[: -2 * stride : stride] - 2 * sources[::stride]
    starts = np.arange(0, len(treble), _FRAME_SAMPLES)
    powers = np.add.reduceat(np.square(treble, dtype=np.float64), starts) + 1e-300
    shares = (powers / powers.sum(axis=1, keepdims=True)).astype(np.float32)
    # Each frame glides from the share at its start to the share at its end.
    edges = np.concatenate([shares[:1], (shares[1:] + shares[:-1]) / 2, shares[-1:]])
    ramp = np.linspace(0, 1, stride * _FRAME_SAMPLES, endpoint=False, dtype=np.float32)[:, None, None]
    gliding = edges[:-1, None] + ramp * np.diff(edges, axis=0)[:, None]
    return gliding.reshape(-1, *sources.shape[1:])[: len(sources)]
