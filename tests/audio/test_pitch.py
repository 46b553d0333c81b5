import pytest

from kerasep.audio.pitch import median_pitch
from tests.signals import voice


@pytest.mark.parametrize(("hertz", "rate"), [(70, 8000), (123, 16000), (220, 44100), (400, 16000)])
def test_the_pitch_of_a_steady_voice(hertz, rate):
    assert median_pitch(voice(hertz, rate), rate) == pytest.approx(hertz, rel=0.02)
