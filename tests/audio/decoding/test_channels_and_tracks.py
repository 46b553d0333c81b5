import numpy as np
import pytest

from kerasep import audio
from kerasep.audio.labels import read_labels
from kerasep.audio.source import Source
from kerasep.errors import AudioError, SettingError
from tests.audio.media import RATE, ffmpeg

LAYOUTS = {"3.0": 0x7, "quad": 0x33, "5.1": 0x3F, "5.1(side)": 0x60F, "6.1": 0x70F, "7.1": 0x63F}


@pytest.mark.parametrize(
    ("layout", "output"),
    [
        *[
            ("3.0", "a.ogg"),
            ("5.1", "a.ogg"),
            ("6.1", "a.ogg"),
            ("quad", "a.opus"),
            ("5.1", "a.opus"),
            ("7.1", "a.opus"),
        ],
        *[("5.1(side)", "a.ac3"), ("5.1", "a.m4a"), ("5.1", "a.flac"), ("6.1", "a.wav"), ("3.0", "a.aiff")],
        *[("5.1", "-c:a alac a.caf"), ("5.1", "a.webm")],
    ],
)
def test_surround_channels_come_in_wavs_order(layout, output):
    count = LAYOUTS[layout].bit_count()
    hertz = [60 + 7 * channel for channel in range(count)]  # low enough for the LFE channel
    tones = "|".join(f"0.2*sin(2*PI*{each}*t)" for each in hertz)
    samples, rate = audio.read(path := ffmpeg(f"-f lavfi -i 'aevalsrc={tones}:c={layout}:s=48000:d=1' {output}"))
    assert np.abs(np.fft.rfft(samples, rate, axis=0)).argmax(axis=0).tolist() == hertz
    assert read_labels(Source(path)).channel_mask == LAYOUTS[layout]


@pytest.mark.parametrize("output", ["-c:a flac a.mkv", "a.mp4", "a.ogg", "-c:a aac a.ts"])
def test_tracks_are_listed_and_can_be_chosen(output, caplog):
    tracks = "-filter_complex [0]volume=0.1[quiet] -map 0 -map [quiet] -metadata:s:1 language=fra"
    path = ffmpeg(f"-i sweep.wav {tracks} {output}")
    first, second = (audio.read(path, track=track)[0] for track in (1, 2))
    assert second.std() / first.std() == pytest.approx(0.1, rel=0.1)
    assert not caplog.text
    np.testing.assert_array_equal(audio.read(path)[0], first)
    assert all(words in caplog.text for words in ("2 sound tracks", "2 (fra, ", "--track"))
    with pytest.raises(AudioError, match=r"no sound track 3, only 1 \(.*, 2 \("):
        audio.read(path, track=3)


def test_a_plain_file_has_one_track():
    audio.write("a.wav", np.ones(9), RATE)
    assert audio.info("a.wav", track=1).samples == 9
    with pytest.raises(AudioError, match="no sound track 2"):
        audio.read("a.wav", track=2)
    with pytest.raises(SettingError, match="from 1"):
        audio.read("a.wav", track=0)
