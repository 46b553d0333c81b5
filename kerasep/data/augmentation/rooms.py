"""Reverberation from measured or simulated impulse responses."""

import logging

import numpy as np

from kerasep import audio
from kerasep.data.augmentation.fourier import convolved
from kerasep.data.augmentation.scene import power
from kerasep.data.mixing.settings import SIMULATED, Mixing, Range, listed
from kerasep.data.readers.corpus import absolute, report_skipped
from kerasep.data.readers.index import cause, digest, scan
from kerasep.errors import AudioError, DataError
from kerasep.host import files

_VERSION = 2
LONGEST_SECONDS = 1.0
_ONSET = 0.5  # of the highest peak, which in a large room may be a reflection
_DIRECT_SECONDS = 0.001
_ROOMS = 100
_POSITIONS = 4
_SMALLEST, _LARGEST = (3.0, 3.0, 2.4), (10.0, 10.0, 4.0)
_DISTANCES = (0.5, 2.5)
_WALL_GAP = 0.3
_MICROPHONE_GAP = 0.15
_REFLECTIONS = 14
_EARLY_SECONDS = 0.05

logger = logging.getLogger(__name__)


class Rooms:
    """Impulse responses, grouped by room. In a measured file, each channel counts as a position in its room."""

    def __init__(self, mixing: Mixing, sample_rate: int, channels: int) -> None:
        kinds = [
            list(simulated(mixing.room_rt60, sample_rate, channels))
            if folder == SIMULATED
            else _measured(folder, sample_rate, channels)
            for folder in listed(mixing.rooms)
        ]
        self._direct = max(1, round(_DIRECT_SECONDS * sample_rate))
        self._kinds = [[[self._aligned(one, sample_rate) for one in room] for room in rooms] for rooms in kinds]

    def apply(self, rng: np.random.Generator, sources: np.ndarray, direct_apart: bool = False) -> np.ndarray:
        """Places `(sources, samples, channels)` in one room, in line with the input and at about its power.

        Returns `(1, sources, samples, channels)`, or with `direct_apart` two such: the direct sound, and the rest.
        """
        rooms = self._kinds[rng.integers(len(self._kinds))]
        room, (count, samples, channels) = rooms[rng.integers(len(rooms))], sources.shape
        positions = np.resize(rng.permutation(len(room)), count)
        chosen = [room[position][: samples + 2 * self._direct].T for position in positions]
        responses = np.zeros((1 + direct_apart, count, channels, max(one.shape[1] for one in chosen)), np.float32)
        for index, response in enumerate(chosen):
            direct = 2 * self._direct + 1
            responses[0, index, :, :direct] = response[:, :direct]
            responses[-1, index, :, direct : response.shape[1]] = response[:, direct:]
        rows = sources.transpose(0, 2, 1).reshape(-1, samples)
        responses, sounding = responses.reshape(len(responses), len(rows), -1), np.flatnonzero(list(map(power, rows)))
        heard = np.zeros((len(responses), *rows.shape), np.float32)
        if len(sounding):
            heard[:, sounding] = convolved(rows[sounding], responses[:, sounding], self._direct)
        return heard.reshape(-1, count, channels, samples).swapaxes(-1, -2)

    def _aligned(self, response: np.ndarray, sample_rate: int) -> np.ndarray:
        """With unit energy, the direct sound at sample `_direct`, and no tail under -60 dB."""
        envelope = np.abs(response).max(axis=1)
        onset = int(np.argmax(envelope >= _ONSET * envelope.max()))
        onset += int(np.argmax(envelope[onset : onset + self._direct // 4 + 2]))
        response = np.pad(response, ((self._direct, self._direct), (0, 0)))[onset:]
        response = response[: int(LONGEST_SECONDS * sample_rate)]
        remaining = np.cumsum(np.mean(np.square(response[::-1], dtype=np.float64), axis=1))[::-1]
        length = max(2 * self._direct + 1, int(np.sum(remaining > 1e-6 * remaining[0])))
        return (response[:length] / np.sqrt(remaining[0])).astype(np.float32)


def _measured(folder: str, sample_rate: int, channels: int) -> list[np.ndarray]:
    """Rooms as `(positions, samples, channels)`."""
    root = absolute(folder)
    recordings, skipped = scan(root) if root.is_dir() else ([], {})
    rooms = []
    for path in [str(root)] if root.is_file() else [recording.path for recording in recordings]:
        try:
            response, rate = audio.read(path)
        except AudioError as error:
            skipped[path] = cause(error, path)
            continue
        live = audio.resample(response, rate, sample_rate)[:, response.any(axis=0)]
        if not live.size:
            skipped[path] = "is silent."
            continue
        rooms.append(np.stack([live.take(range(n, n + channels), axis=1, mode="wrap") for n in range(live.shape[1])]))
    report_skipped(root, skipped)
    if not rooms:
        raise DataError(f"{root}: holds no impulse responses. Set Mixing.rooms to a folder of them, or 'simulated'.")
    return rooms


def simulated(rt60: Range, sample_rate: int, channels: int) -> np.ndarray:
    """`(rooms, positions, samples, channels)`, made once and then read from the cache."""
    stored = files.cache_dir() / "rooms" / f"{digest(_VERSION, _ROOMS, *map(float, rt60), sample_rate, channels)}.npy"
    try:
        return np.load(stored)
    except (OSError, ValueError, EOFError):
        logger.info("Simulating %d rooms, once.", _ROOMS)
    rng = np.random.default_rng(0)
    rooms = np.stack([_shoebox(rng, rng.uniform(*rt60), sample_rate, channels) for _ in range(_ROOMS)])
    with files.atomic(stored) as partial:
        np.save(partial, rooms)
    return rooms


def _shoebox(rng: np.random.Generator, rt60: float, sample_rate: int, channels: int) -> np.ndarray:
    try:
        import pyroomacoustics
    except ImportError:
        raise DataError("Simulated rooms need pyroomacoustics: pip install 'kerasep[rooms]'.") from None
    size = rng.uniform(_SMALLEST, _LARGEST)
    surface = 2 * (size[0] * size[1] + size[0] * size[2] + size[1] * size[2])
    absorption = 1 - np.exp(-0.161 * size.prod() / (surface * rt60))  # Eyring's formula holds for dead rooms too.
    room = pyroomacoustics.ShoeBox(
        size, fs=sample_rate, materials=pyroomacoustics.Material(float(absorption)), max_order=_REFLECTIONS
    )
    centre = rng.uniform(1.0, size - 1.0)
    room.add_microphone_array(centre[:, None] + np.outer([1, 0, 0], np.linspace(0, _MICROPHONE_GAP, channels)))
    while len(room.sources) < _POSITIONS:
        position = rng.uniform(_WALL_GAP, size - _WALL_GAP)
        if _DISTANCES[0] <= np.linalg.norm(position - centre) <= _DISTANCES[1]:
            room.add_source(position)
    room.compute_rir()
    responses = np.zeros((_POSITIONS, int(LONGEST_SECONDS * sample_rate), channels), np.float32)
    for channel, source in np.ndindex(channels, _POSITIONS):
        early = room.rir[channel][source]
        responses[source, :, channel] = _with_tail(rng, early, rt60, sample_rate, responses.shape[1])
    return responses


def _with_tail(rng: np.random.Generator, early: np.ndarray, rt60: float, sample_rate: int, length: int) -> np.ndarray:
    """Continues the early reflections as decaying noise. Image sources for a whole tail would take minutes."""
    response = np.pad(early, (0, length))[:length]
    join = int(np.argmax(np.abs(response))) + int(_EARLY_SECONDS * sample_rate)
    tail = rng.standard_normal(length) * 10 ** (-3 * np.arange(length) / (rt60 * sample_rate))
    before = slice(join - int(_EARLY_SECONDS * sample_rate) // 2, join)
    response[join:] = tail[join:] * np.linalg.norm(response[before]) / np.linalg.norm(tail[before])
    return response
