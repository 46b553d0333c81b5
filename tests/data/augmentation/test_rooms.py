import numpy as np
import pytest

from kerasep import audio
from kerasep.data import Mixing
from kerasep.data.augmentation import rooms
from tests.signals import agreement_db, noise

RATE = 8000


@pytest.mark.parametrize("level", [1e-3, 0.9])
def test_the_direct_sound_is_the_first_strong_peak_at_any_level(tmp_path, level):
    response = np.zeros(800, np.float32)
    response[[20, 100, 400]] = level * np.array([0.3, 0.7, 1.0])  # a click before it, and a louder reflection
    audio.write(tmp_path / "room.wav", response, RATE)
    source = noise(1, 2000, 1)
    direct, rest = rooms.Rooms(Mixing(rooms=str(tmp_path)), RATE, 1).apply(np.random.default_rng(0), source, True)
    reflection = np.pad(source, ((0, 0), (300, 0), (0, 0)))[:, :2000]
    assert agreement_db(0.7 * source / np.hypot(0.7, 1), direct) > 80
    assert agreement_db((0.7 * source + reflection) / np.hypot(0.7, 1), direct + rest) > 80


def test_the_walls_alone_give_about_the_reverberation_time(monkeypatch):
    pyroomacoustics = pytest.importorskip("pyroomacoustics")
    monkeypatch.setattr(rooms, "_REFLECTIONS", 30)
    monkeypatch.setattr(rooms, "_with_tail", lambda _, early, *rest: np.pad(early, (0, RATE))[:RATE])
    responses = rooms._shoebox(np.random.default_rng(0), 0.2, RATE, 1)[..., 0]
    measured = np.median([pyroomacoustics.experimental.measure_rt60(one, RATE, decay_db=20) for one in responses])
    assert 0.15 < measured < 0.4  # Image sources in a box decay more slowly than Eyring's diffuse field.
