import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile
import soundfile

from kerasep import audio
from kerasep.audio import writing
from kerasep.audio.encoding.choosing import Request
from kerasep.audio.source import Source
from kerasep.errors import AudioError
from tests.audio.media import PICTURE, RATE, decoded, ffmpeg, probe, run, time_of
from tests.signals import agreement_db


def rewritten(path, *request):
    """The recording at half its level, encoded as its sources would be."""
    samples, rate = audio.read(path)
    encoding = Request(*request).encoding_for(Source(path), None, rate, samples.shape[1])
    writing.write_blocks(output := Path(f"out{encoding.suffix}"), encoding, np.array_split(samples / 2, 3))
    return output


def form(path):
    facts = probe(path)
    keys = ("codec_name", "sample_rate", "channels", "bits_per_raw_sample", "width")
    return facts["format"]["format_name"], sorted(str([one.get(key) for key in keys]) for one in facts["streams"])


def tags(path):
    facts = probe(path)
    return {
        key.lower(): text for one in (facts["format"], *facts["streams"]) for key, text in one.get("tags", {}).items()
    }


@pytest.mark.parametrize(
    "output",
    [
        *("a.wav", "-c:a pcm_s24le a.wav", "-c:a pcm_u8 a.wav", "-c:a pcm_mulaw a.wav", "a.aiff", "a.flac"),
        *("-sample_fmt s32 a.flac", "a.mp3", "a.m4a", "-c:a alac a.m4a", "a.aac", "a.ogg", "a.opus", "-ar 48000 a.ac3"),
    ],
)
def test_same_writes_the_inputs_format_in_line_with_it(output):
    result = rewritten(path := ffmpeg(f"-i sweep.wav {output}"), "same")
    assert (result.suffix, form(result)) == (Path(path).suffix, form(path))
    before, after = decoded(path), decoded(result)
    assert len(after) == pytest.approx(len(before), abs=1024)
    assert agreement_db(before[:40000] / 2, after[:40000]) > 12


@pytest.mark.parametrize(
    "output",
    [
        "-c:v libx264 a.mp4",
        "-c:v libx264 -c:a flac a.mkv",
        "-c:v libvpx a.webm",
        "-c:a aac a.ts",
        "a.mov",
        "a.ogv",
        "a.avi",
    ],
)
def test_a_videos_picture_is_copied_and_its_sound_stays_in_step(output):
    path = ffmpeg(f"-f lavfi -i testsrc=s=32x32:r=5:d=4 -itsoffset 0.5 -i sweep.wav {output}")
    result = rewritten(path, "same")
    assert form(result) == form(path)
    assert len({run("ffmpeg", f"-i {file} -map 0:v -vsync passthrough -f md5 -") for file in (path, result)}) == 1

    def after_the_picture(file):
        starts = {one["codec_type"]: float(one["start_time"]) for one in probe(file)["streams"]}
        return starts["audio"] - starts["video"] + time_of(decoded(file), audio.info(file).sample_rate, 1)

    assert after_the_picture(result) == pytest.approx(1.5, abs=0.04 if "avi" in output else 0.01)


@pytest.mark.parametrize("name", ["a.ogg", "a.opus", "a.m4a", "a.mp3"])
@pytest.mark.parametrize("samples", [1500, 20001])
def test_lossy_formats_that_state_a_length_keep_it(name, samples):
    path = ffmpeg(f"-i sweep.wav -af atrim=end_sample={samples} {name}")
    assert audio.info(rewritten(path, "same")) == audio.info(path)


def test_the_picture_of_joined_broadcasts_runs_on():
    Path("b.ts").write_bytes(2 * Path(ffmpeg(f"{PICTURE} -i sweep.wav -t 3 -c:a aac a.ts")).read_bytes())
    durations = [float(stream["duration"]) for stream in probe(rewritten("b.ts", "same"))["streams"]]
    assert durations == pytest.approx([6, 6], abs=0.4)


def test_rotation_subtitles_and_chapters_go_along():
    Path("a.srt").write_text("1\n00:00:01,000 --> 00:00:02,000\nHello\n")
    Path("a.txt").write_text(";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/1000\nSTART=0\nEND=2000\ntitle=Opening\n")
    ffmpeg(f"{PICTURE} -i sweep.wav -i a.srt -i a.txt -map_metadata 3 -c:s mov_text a.mp4")
    original = probe(ffmpeg("-i a.mp4 -map 0:v -map 0:a -map 0:s -c copy -metadata:s:v rotate=90 b.mp4"))
    facts = probe(result := rewritten("b.mp4", "same"))
    assert facts["streams"][0].get("side_data_list") == original["streams"][0].get("side_data_list")
    assert facts["chapters"][0]["tags"]["title"] == "Opening"
    assert b"00:00:01,000 --> 00:00:02,000" in run("ffmpeg", f"-i {result} -f srt -")


@pytest.mark.parametrize("name", ["a.mp3", "a.m4a", "a.flac"])
def test_a_cover_goes_along(name):
    cover = ffmpeg(f"{PICTURE} -frames 1 a.png")
    path = ffmpeg(f"-i sweep.wav -i {cover} -map 0 -map 1 -c:v copy -disposition:v attached_pic {name}")
    assert run("ffmpeg", f"-i {rewritten(path, 'same')} -an -c copy -f image2pipe -") == Path(cover).read_bytes()


def test_a_format_without_an_encoder_is_mentioned(caplog):
    soundfile.write("a.sph", np.zeros(100), RATE, format="NIST")
    assert rewritten("a.sph", "same").suffix == ".wav"
    assert probe(rewritten(ffmpeg("-i sweep.wav a.spx"), "same"))["streams"][0]["codec_name"] == "opus"
    assert "outputs are WAV" in caplog.text
    assert "speex cannot be encoded" in caplog.text


@pytest.mark.parametrize("file_format", ["wav", "flac", "same"])
@pytest.mark.parametrize(("output", "layout"), [("a.ogg", "5.1"), ("a.ac3", "5.1(side)"), ("a.wav", "3.1")])
def test_the_layout_is_written(output, layout, file_format):
    result = rewritten(ffmpeg(f"-i sweep.wav -t 0.5 -ar 48000 -af 'pan={layout}|FC=c0' {output}"), file_format)
    stream = probe(result)["streams"][0]
    assert stream["channel_layout"] == layout
    assert decoded(result, stream["channels"]).std(axis=0).argmax() == 2


@pytest.mark.parametrize(("file_format", "bits"), [("wav", 16), ("wav", 24), ("flac", 16), ("flac", 24), ("same", 24)])
def test_bit_depths(file_format, bits):
    signal = np.random.default_rng(0).uniform(-1, 1, (1001, 1))
    audio.write("a.wav", signal, RATE)
    result = rewritten("a.wav", file_format, bits)
    assert soundfile.info(result).subtype == f"PCM_{bits}"
    np.testing.assert_allclose(decoded(result), signal / 2, atol=1.1 * 2.0 ** (1 - bits))
    if file_format == "wav":
        assert len(scipy.io.wavfile.read(result)[1]) == 1001


@pytest.mark.parametrize(("name", "file_format"), [("a.wav", "mp3"), ("a.m4a", "same"), ("a.ogg", "same")])
def test_bit_rates(name, file_format):
    path = ffmpeg(f"-f lavfi -i anoisesrc=d=1:r=44100:a=0.3 {name}")
    for bitrate in (48_000, 96_000):
        stream = probe(rewritten(path, file_format, None, bitrate))["streams"][0]
        assert int(stream["bit_rate"]) == pytest.approx(bitrate, rel=0.15)


def test_what_an_encoder_refuses_is_known_beforehand():
    with pytest.raises(AudioError, match=r"no bit rate of 320 kbit/s.*144, 160"):
        Request("mp3", None, 320_000).encoding_for(Source(ffmpeg("-i sweep.wav a.wav")), None, RATE, 1)
    with pytest.raises(AudioError, match=r"a\.opus: cannot be written as opus.*1000 kbit/s"):
        Request("same", None, 10**6).encoding_for(Source(ffmpeg("-i sweep.wav a.opus")), None, RATE, 1)


@pytest.mark.parametrize("file_format", ["wav", "flac", "mp3", "same"])
@pytest.mark.parametrize("name", ["a.wav", "a.opus", "a.mp3", "a.m4a"])
def test_tags_carry_over_but_not_the_mixtures_loudness(name, file_format):
    wanted = {"title": "会議 = {1}", "artist": "Zoë", "date": "2024"}
    flags = " ".join(f"-metadata '{key}={text}'" for key, text in {**wanted, "replaygain_track_gain": "-9 dB"}.items())
    found = tags(rewritten(ffmpeg(f"-i sweep.wav -t 0.2 {flags} {name}"), file_format))
    assert wanted.items() <= found.items()
    assert "replaygain_track_gain" not in found


def test_a_broadcast_wav_keeps_its_place_on_the_timeline():
    start = str(23 * 3600 * 96000)
    content = bytearray(
        Path(
            ffmpeg(f"-i sweep.wav -write_bext 1 -metadata time_reference={start} -metadata originator=Me a.wav")
        ).read_bytes()
    )
    trailer = b"iXML\x05\0\0\0<a/>\n\0LIST\x12\0\0\0INFOINAM\x05\0\0\0caf\xe9\0\0"
    Path("a.wav").write_bytes(content[:4] + struct.pack("<I", len(content + trailer) - 8) + content[8:] + trailer)
    for request in [("wav",), ("wav", 24), ("same",)]:
        result = rewritten("a.wav", *request)
        assert tags(result) == {"time_reference": start, "title": "café"}
        assert b"<a/>" not in result.read_bytes()
    flac = rewritten("a.wav", "flac")
    assert tags(flac)["title"] == "café"
    assert tags(rewritten(flac, "wav"))["time_reference"] == start


@pytest.mark.parametrize("file_format", ["wav", "flac", "mp3", "same"])
@pytest.mark.parametrize(
    "output",
    [
        *("-write_bext 1 a.wav", "-write_id3v2 1 a.aiff", "a.flac", "a.mp3", "a.opus"),
        *("-map 1 -movflags use_metadata_tags a.mov", "-map 1 a.mp4", "-map 1 a.mkv"),
    ],
)
def test_where_and_on_what_it_was_recorded_stays_private(output, file_format):
    keys = ("location", "com.apple.quicktime.model", "make", "comment", "description", "originator", "encoded_by")
    flags = " ".join(f"-metadata{place} {key}=+48.8577+002.2950/" for key in keys for place in ("", ":s:0", ":s:1"))
    path = ffmpeg(f"-i sweep.wav {PICTURE} -map 0 -t 0.4 -metadata title=Memo {flags} {output}")
    assert b"48.8577" in Path(path).read_bytes()
    result = rewritten(path, file_format)
    assert b"48.8577" not in result.read_bytes()
    assert tags(result)["title"] == "Memo"
    assert not set(keys) & set(tags(result))


@pytest.mark.parametrize("name", ["a.flac", "a.opus", "a.mkv"])
def test_a_tag_that_is_not_utf8(name):
    path = ffmpeg(f"-i sweep.wav -t 0.2 -metadata title=caf\udce9 {name}")
    assert tags(rewritten(path, "same"))["title"] == "café"
