import os
import struct
import tracemalloc
import wave

import av
import numpy as np
import pytest
import soundfile

from kerasep import audio
from kerasep.errors import AudioError

RATE = 16000


def chirp(samples=40001, channels=1, rate=RATE):
    time = np.arange(samples) / rate
    return np.stack([0.4 * np.sin(2 * np.pi * (200 + 90 * c + 300 * time) * time) for c in range(channels)], 1)


def snr(reference, estimate):
    return 10 * np.log10(np.sum(reference**2) / (np.sum((reference - estimate) ** 2) + 1e-30))


def encode(path, signal, container, codec, rate=RATE, video=False, **options):
    with av.open(str(path), "w", format=container, options=options) as output:
        if video:
            pictures = output.add_stream("mpeg4", rate=10, width=32, height=32)
        if signal is not None:
            layout = ["mono", "stereo"][signal.shape[1] - 1]
            sound = output.add_stream(codec, rate=rate, layout=layout)
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(signal.T, np.float32), "fltp", layout)
            frame.sample_rate, frame.pts = rate, 0
            output.mux([*sound.encode(frame), *sound.encode(None)])
        if video:
            picture = av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))
            output.mux([*pictures.encode(picture), *pictures.encode(None)])
    return path


@pytest.mark.parametrize(
    ("kind", "subtype", "least_snr"),
    [
        *[("WAV", "PCM_U8", 30), ("WAV", "PCM_16", 75), ("WAV", "PCM_24", 110), ("WAV", "PCM_32", 130)],
        *[("WAV", "FLOAT", 130), ("WAV", "DOUBLE", 130), ("WAV", "ULAW", 30), ("WAV", "ALAW", 30)],
        *[("WAVEX", "PCM_16", 75), ("RF64", "PCM_16", 75), ("W64", "PCM_16", 75), ("AIFF", "PCM_16", 75)],
        *[("NIST", "PCM_16", 75), ("NIST", "ULAW", 30), ("AU", "PCM_16", 75), ("CAF", "PCM_16", 75)],
        *[("FLAC", "PCM_24", 110), ("OGG", "VORBIS", 20), ("OGG", "OPUS", 15), ("MP3", "MPEG_LAYER_III", 20)],
    ],
)
def test_formats_are_told_by_content_and_line_up(tmp_path, kind, subtype, least_snr):
    signal, path = chirp(channels=2), tmp_path / "会議 ü.raw"
    soundfile.write(path, signal, RATE, subtype, format=kind)
    samples, rate = audio.read(path)
    assert (rate, samples.dtype, samples.shape) == (RATE, np.float32, signal.shape)
    assert snr(signal, samples) > least_snr
    assert audio.info(path) == (RATE, 2, len(signal))


@pytest.mark.parametrize(
    ("container", "codec", "video"),
    [("ipod", "aac", False), ("ipod", "alac", False), ("mp4", "aac", True), ("matroska", "flac", True)],
)
def test_m4a_and_video_have_their_exact_length(tmp_path, container, codec, video):
    signal = chirp(channels=2)
    samples, _ = audio.read(encode(tmp_path / "clip.wav", signal, container, codec, video=video))
    assert samples.shape == signal.shape
    assert snr(signal, samples) > 15


def test_mp3_without_a_xing_frame_keeps_its_tail(tmp_path):
    signal = chirp()
    samples, _ = audio.read(encode(tmp_path / "a.mp3", signal, "mp3", "mp3", write_xing="0"))
    assert len(samples) >= len(signal)


def test_joined_mp3s_may_change_rate_and_channels(tmp_path):
    first = encode(tmp_path / "a.mp3", chirp(RATE * 2), "mp3", "mp3", write_xing="0").read_bytes()
    second = encode(tmp_path / "b.mp3", chirp(44100, 2), "mp3", "mp3", 44100, write_xing="0").read_bytes()
    (tmp_path / "joined.mp3").write_bytes(first + second)
    samples, rate = audio.read(tmp_path / "joined.mp3")
    assert len(samples) / rate == pytest.approx(3, abs=0.4)


def test_a_name_that_is_not_utf8(tmp_path):
    path = tmp_path / os.fsdecode(b"caf\xe9: 100%.mp3")
    audio.write(path, chirp(), RATE)
    assert audio.info(path).samples == 40001


def pcm_file(path, samples=40001):
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, RATE, 0, "NONE", ""))
        file.writeframes((chirp(samples) * 32768).astype("<i2").tobytes())
    return bytearray(path.read_bytes())


@pytest.mark.parametrize(
    ("riff", "data"),
    [(0, 0), (8, 0), (36, 0), (2**32 - 1, 2**32 - 1), (0x7FFFF024, 0x7FFFF000), (2**31 + 36, 2**31), (2036, 2000)],
)
def test_wav_whose_size_was_never_filled_in(tmp_path, riff, data):
    content = pcm_file(tmp_path / "a.wav")
    content[4:8], content[40:44] = struct.pack("<I", riff), struct.pack("<I", data)
    (tmp_path / "a.wav").write_bytes(content)
    assert snr(chirp(), audio.read(tmp_path / "a.wav")[0]) > 70


@pytest.mark.parametrize("stated", [0x7F100000, 2**31 + 2, 2_500_000_000, 2**32 - 5000])
def test_a_wav_of_gigabytes_that_is_cut_off(tmp_path, stated):
    content = pcm_file(tmp_path / "a.wav")
    content[4:8], content[40:44] = struct.pack("<I", stated + 36), struct.pack("<I", stated)
    with pytest.raises(AudioError, match=f"truncated.*{stated:,} bytes"):
        audio.read(content)


@pytest.mark.parametrize("rate", [8000, 22050, 44100])
@pytest.mark.parametrize("samples", [30, 1500, 20736])
def test_an_mp3_of_ours_has_its_length_for_another_decoder(tmp_path, rate, samples):
    audio.write(tmp_path / "a.mp3", chirp(samples + 576, rate=rate), rate)
    assert len(soundfile.read(tmp_path / "a.mp3")[0]) == audio.info(tmp_path / "a.mp3").samples == samples + 576


@pytest.mark.parametrize(
    "trailer", [b"LIST" + struct.pack("<I", 9000) + b"x" * 9000, b"ID3" + b"x" * 9000, bytes(9000)]
)
def test_what_follows_a_wavs_samples_is_not_sound(tmp_path, trailer):
    (tmp_path / "a.wav").write_bytes(pcm_file(tmp_path / "a.wav") + trailer)
    assert len(audio.read(tmp_path / "a.wav")[0]) == 40001


def flac_claiming(path, samples):
    soundfile.write(path, chirp(), RATE)
    content = bytearray(path.read_bytes())
    content[21:26] = ((content[21] & 0xF0) << 32 | samples).to_bytes(5, "big")
    path.write_bytes(content)
    return path


def test_flac_from_a_pipe_states_no_length(tmp_path):
    assert audio.info(flac_claiming(tmp_path / "a.flac", 0)).samples == 40001


def test_a_false_length_allocates_nothing(tmp_path):
    path = flac_claiming(tmp_path / "a.flac", 2**36 - 1)
    tracemalloc.start()
    with pytest.raises(AudioError, match="truncated"):
        audio.read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


@pytest.mark.parametrize("kind", ["WAV", "RF64", "W64", "AIFF", "NIST", "AU", "FLAC", "OGG", "MP3", "M4A"])
@pytest.mark.parametrize("kept", [0.0003, 0.6])
def test_truncated_files_are_refused(tmp_path, kind, kept):
    path, signal = tmp_path / "cut", chirp(160000) + np.random.default_rng(0).normal(0, 0.05, (160000, 1))
    if kind == "M4A":
        encode(path, signal, "ipod", "aac", movflags="faststart")
    else:
        soundfile.write(path, signal, RATE, format=kind)
    content = path.read_bytes()
    path.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(AudioError, match="cut: "):
        audio.read(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"Dear all,\n" * 500, "not audio"),
        (np.random.default_rng(0).bytes(100_000), "not audio|damaged|no sound"),
        (b"ffconcat version 1.0\nfile other.wav\n", "not audio"),
    ],
    ids=["empty", "text", "noise", "playlist"],
)
def test_other_files_are_named_with_their_cause(tmp_path, content, cause):
    pcm_file(tmp_path / "other.wav")
    (tmp_path / "a.mp3").write_bytes(content)
    with pytest.raises(AudioError, match=rf"a\.mp3: .*({cause})"):
        audio.read(tmp_path / "a.mp3")


def test_things_that_hold_no_sound(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    pcm_file(tmp_path / "header.wav", 0)
    encode(tmp_path / "mute.mp4", None, "mp4", None, video=True)
    causes = {"": "folder", "pipe": "pipe", "gone": "No such", "header.wav": "no samples", "mute.mp4": "no sound track"}
    for name, cause in causes.items():
        with pytest.raises(AudioError, match=cause):
            audio.read(tmp_path / name)


def test_nan_is_refused_with_its_time(tmp_path):
    signal = chirp()
    signal[RATE] = np.nan
    soundfile.write(tmp_path / "a.wav", signal, RATE, "FLOAT")
    with pytest.raises(AudioError, match=r"NaN.*1\.000 s"):
        audio.read(tmp_path / "a.wav")


@pytest.mark.parametrize(("rate", "channels", "cause"), [(2_000_000, 1, "768,000"), (RATE, 200, "200 channels")])
def test_limits(tmp_path, rate, channels, cause):
    soundfile.write(tmp_path / "a.wav", np.zeros((10, channels)), rate)
    with pytest.raises(AudioError, match=cause):
        audio.Reader(tmp_path / "a.wav")
