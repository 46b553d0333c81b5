import errno
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile
import soundfile

from kerasep import audio
from kerasep.audio import writing
from kerasep.audio.encoding import formats, wav
from kerasep.errors import AudioError

TONE = np.sin(np.arange(20001) * 0.1)[:, None] * [0.5, -0.25]


@pytest.mark.parametrize("level", [1e-20, 1, 1e20])
def test_wav_keeps_every_bit_at_any_level(tmp_path, level):
    audio.write(tmp_path / "a.wav", level * TONE, 44100)
    for samples in (soundfile.read(tmp_path / "a.wav")[0], scipy.io.wavfile.read(tmp_path / "a.wav")[1]):
        np.testing.assert_array_equal(samples, (level * TONE).astype(np.float32))


def test_a_large_wav_becomes_rf64(tmp_path, monkeypatch):
    monkeypatch.setattr(wav, "_MAX_RIFF_BYTES", 1000)
    audio.write(tmp_path / "a.wav", TONE, 44100)
    assert soundfile.info(tmp_path / "a.wav").format == "RF64"
    np.testing.assert_allclose(audio.read(tmp_path / "a.wav")[0], TONE, atol=1e-7)


@pytest.mark.parametrize("rate", [8000, 22050, 48000])
@pytest.mark.parametrize("suffix", ["flac", "mp3"])
def test_loud_signals_are_turned_down_and_not_clipped(tmp_path, suffix, rate):
    audio.write(tmp_path / f"a.{suffix}", 8 * TONE, rate)
    samples, _ = soundfile.read(tmp_path / f"a.{suffix}")
    assert np.abs(samples).max() < 1
    assert np.corrcoef(samples.ravel(), TONE.ravel())[0, 1] > 0.999


@pytest.mark.parametrize(
    ("name", "signal", "rate"),
    [("a.mp3", TONE, 96000), ("a.flac", np.zeros((9, 9)), 8000), ("a.xyz", TONE, 8000), ("a.wav", [np.nan], 8000)],
)
def test_what_cannot_be_written_leaves_nothing(tmp_path, name, signal, rate):
    with pytest.raises(AudioError, match=name):
        audio.write(tmp_path / name, signal, rate)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("file_format", formats.FORMATS)
def test_a_full_disk_is_noticed(file_format):
    with pytest.raises(OSError) as caught:
        writing.write_blocks(Path("/dev/full"), formats.named(file_format, 16000, 2, "a"), [TONE.astype(np.float32)])
    assert caught.value.errno == errno.ENOSPC or "full" in str(caught.value)
