import numpy as np
import pytest
import scipy.io.wavfile
import soundfile

from kerasep import audio
from kerasep.audio import scale
from kerasep.runtime import Separator
from tests.runtime.doubles import RATE, BandSplitter, snr, two_bands

SOURCES = two_bands() * np.float32([[1], [0.001]])


def as_scipy_reads_it(signal, subtype):
    soundfile.write("in.wav", signal, RATE, subtype)
    return scipy.io.wavfile.read("in.wav")[1]


def written(array, name="out.wav"):
    audio.write(name, array, RATE)
    return soundfile.read(name)[0]


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32"])
@pytest.mark.parametrize("name", ["out.wav", "out.flac"])
def test_integers_and_their_sources_are_written_at_the_level_of_the_file(subtype, name):
    integers, separator = as_scipy_reads_it(SOURCES.sum(axis=0), subtype), Separator(BandSplitter())
    floats = soundfile.read("in.wav")[0]
    np.testing.assert_allclose(written(integers, name), floats, atol=1e-6)
    sources = separator.separate(integers, RATE)
    assert snr(integers.astype(float) - 128 * (subtype == "PCM_U8"), sources.sum(axis=0)) > 60
    for source, expected in zip(sources, separator.separate(floats, RATE), strict=True):
        np.testing.assert_allclose(written(source, name), expected, atol=1e-6)


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_32"])
def test_a_copy_is_recognised_by_its_level(subtype, caplog):
    sources = Separator(BandSplitter()).separate(as_scipy_reads_it(SOURCES[0], subtype), RATE)
    assert snr(SOURCES[0], written(sources.sum(axis=0))) > 60
    assert "-bit integers" in caplog.text


def test_what_a_program_has_scaled_itself_is_not_scaled_again():
    sources = Separator(BandSplitter()).separate(as_scipy_reads_it(SOURCES[0], "PCM_16"), RATE)
    assert snr(SOURCES[0], written(sources[0] / 32768)) > 40
    sources /= 32768
    assert snr(SOURCES[0], written(sources[0])) > 40
    key = id(sources)
    del sources
    assert key not in scale._remembered
