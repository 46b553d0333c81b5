import numpy as np
import pytest
import scipy.io.wavfile
import soundfile

from kerasep import audio
from kerasep.errors import AudioError
from kerasep.runtime import Separator
from tests.runtime.doubles import RATE, BandSplitter, Delay, two_bands

MIXTURE = (two_bands() * np.float32([[1], [0.001]])).sum(axis=0)


def written(array, name="out.wav"):
    audio.write(name, array, RATE)
    return soundfile.read(name)[0]


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32"])
def test_integers_give_what_soundfiles_floats_give(subtype):
    soundfile.write("in.wav", MIXTURE, RATE, subtype)
    integers, floats = scipy.io.wavfile.read("in.wav")[1], soundfile.read("in.wav")[0]
    np.testing.assert_allclose(written(integers, "out.flac"), floats, atol=1e-6)
    separator = Separator(BandSplitter())
    for source, expected in zip(separator.separate(integers, RATE), separator.separate(floats, RATE), strict=True):
        np.testing.assert_allclose(written(source.copy()), expected, atol=1e-6)
    pushed = [Separator(Delay()).stream().push(block) for block in (integers, floats)]
    np.testing.assert_allclose(*pushed, atol=1e-6)


@pytest.mark.parametrize("level", [1000, 10**6])
def test_floats_are_written_as_they_are(level):
    np.testing.assert_array_equal(written(level * MIXTURE), level * MIXTURE)


def test_integers_of_no_known_scale_are_refused():
    with pytest.raises(AudioError, match="int16, int32 or floats"):
        Separator(BandSplitter()).separate([0, 1200, -900], RATE)
