import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from kerasep import audio
from kerasep.audio.decoding.timeline import Span, Timeline
from kerasep.audio.source import Source
from kerasep.errors import AudioError
from tests.audio.media import PICTURE, RATE, decoded, ffmpeg, probe, sweep, time_of


def with_jump(seconds):
    return f"-i sweep.wav -af 'asetpts=PTS+gte(T\\,1)*{seconds}/TB'"


@pytest.mark.parametrize(
    "output",
    [
        *(
            "-c:a libopus a.webm",
            "a.m4a",
            "-c:a flac a.mka",
            "-c:a aac a.ts",
            "-c:a aac a.flv",
            "a.wma",
            "-c:a mp3 a.avi",
        ),
        *("-page_duration 1 a.opus", "-page_duration 1 a.ogg", "-movflags empty_moov -frag_duration 500000 a.mp4"),
    ],
)
def test_a_gap_is_filled_and_mentioned(output, caplog):
    whole, rate = audio.read(ffmpeg(f"-i sweep.wav {output}"))
    assert not caplog.text
    samples, same_rate = audio.read(ffmpeg(f"{with_jump(1.5)} {output}"))
    assert same_rate == rate
    assert time_of(samples, rate, 0.3) == pytest.approx(time_of(whole, rate, 0.3), abs=0.002)
    assert time_of(samples, rate, 2.2) == pytest.approx(time_of(whole, rate, 2.2) + 1.5, abs=0.02)
    assert not samples[round(1.4 * rate) : round(2.4 * rate)].any()
    assert caplog.text.count("filled with silence") == 1


@pytest.mark.parametrize("output", ["-c:a aac a.mp4", "-c:a flac a.mkv", "-c:a aac a.ts", "a.webm", "a.ogv", "a.avi"])
def test_sound_that_starts_after_the_picture_keeps_its_place(output, caplog):
    samples, rate = audio.read(ffmpeg(f"{PICTURE} -itsoffset 1 -i sweep.wav {output}"))
    # AVI cannot state the 69 ms by which its MP3 is delayed.
    assert time_of(samples, rate, 1) == pytest.approx(2, abs=0.07 if "avi" in output else 0.008)
    assert "filled with silence" in caplog.text


def test_a_late_track_keeps_its_place_beside_an_early_one():
    path = ffmpeg("-i sweep.wav -itsoffset 0.5 -i sweep.wav -map 0 -map 1 -c:a flac a.mka")
    assert [audio.info(path, track=track).samples for track in (1, 2)] == [3 * RATE, 3.5 * RATE]


@pytest.mark.parametrize(
    "arguments",
    [
        f"{with_jump(36000)} -c:a flac a.mka",
        f"{with_jump(36000)} a.opus",
        f"{PICTURE} -itsoffset 36000 -i sweep.wav a.mkv",
    ],
)
def test_a_gap_too_long_to_fill_is_refused_and_allocates_nothing(arguments):
    path = ffmpeg(arguments)
    tracemalloc.start()
    with pytest.raises(AudioError, match=r"jump by 36,000 s.*aresample"):
        audio.read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * 10**7


def test_a_broadcast_runs_on_over_a_splice():
    assert audio.info(ffmpeg(f"{with_jump(7200)} -c:a aac a.ts")).samples == pytest.approx(3 * RATE, abs=2048)


def played(starts):
    """When each span of 20 ms is heard."""
    position, times = 0.0, []
    for span in Timeline(lambda _: 0.0, Source(b""), broadcast=True).filled(
        Span(start, 0.02, "sound") for start in starts
    ):
        times += [position] * bool(span.frame)
        position += span.seconds
    return np.array(times)


@given(st.dictionaries(st.integers(1, 199), st.floats(0.02, 50), max_size=5), st.floats(-1e4, 1e4))
def test_sound_is_heard_at_its_timestamp(gaps, first):
    times = np.cumsum([0] + [0.02 + gaps.get(index, 0) for index in range(1, 200)])
    np.testing.assert_allclose(played(first + times), times, atol=1e-6)


def test_jitter_a_stray_timestamp_and_a_restart_add_no_silence():
    times = 0.02 * np.arange(400)
    stamps = times + np.random.default_rng(0).uniform(0, 0.05, 400) * (np.arange(400) % 5 > 0)
    stamps[101] += 300
    stamps[200:] -= 4
    np.testing.assert_allclose(played(stamps), times, atol=1e-6)
    stamps[300:] += 2
    assert played(stamps)[-1] == pytest.approx(times[-1] + 2)


def test_many_gaps_under_the_limit_do_not_add_up_to_hours():
    times = played(np.arange(1000) * 500.0)
    assert len(times) == 1000
    assert times[-1] < 600 + 11 * 20


def join(name, *parts):
    Path(name).write_bytes(b"".join(part if isinstance(part, bytes) else Path(part).read_bytes() for part in parts))
    return name


@pytest.mark.parametrize(
    "output",
    [
        "a.opus",
        "a.ogg",
        "a.oga",
        "a.flac",
        "a.wav",
        "a.mp3",
        "-id3v2_version 0 a.mp3",
        "-write_id3v1 1 -metadata title=x a.mp3",
    ],
)
def test_joined_files_are_their_parts(output, caplog):
    part, rate = audio.read(path := ffmpeg(f"-i sweep.wav {output}"))
    np.testing.assert_array_equal(audio.read(join("joined", path, path, path))[0], np.tile(part, (3, 1)))
    assert audio.info("joined") == (rate, 1, 9 * RATE)
    assert not caplog.text


@pytest.mark.parametrize("output", ["a.aac", "-c:a aac a.ts", "a.webm", "-write_xing 0 a.mp3"])
def test_joined_streams_lose_nothing(output, caplog):
    part, rate = audio.read(path := ffmpeg(f"-i sweep.wav {output}"))
    assert audio.info(join("joined", path, path)).samples == pytest.approx(2 * len(part), abs=0.01 * rate)
    assert "damaged" not in caplog.text


def test_links_may_differ_in_codec_rate_and_channels():
    first, second = ffmpeg("-i sweep.wav -ar 8000 a.opus"), ffmpeg("-i sweep.wav -ar 44100 -af pan=stereo|FL=c0 b.ogg")
    samples, rate = audio.read(join("radio", first, second))
    assert (rate, samples.shape) == (44100, (6 * 44100, 2))
    assert time_of(samples[:, 1:], rate, 1) == pytest.approx(1, abs=0.001)
    assert time_of(samples[3 * rate :], rate, 1) == pytest.approx(1, abs=0.001)


def test_a_capture_may_break_off_in_any_link(caplog):
    link = Path(ffmpeg("-i sweep.wav -page_duration 100000 a.opus")).read_bytes()
    samples, rate = audio.read(join("radio", link[: len(link) // 2], link, link[:-900], link[:60]))
    assert 7 < len(samples) / rate < 7.7
    assert "breaks off" in caplog.text


@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
def test_a_joined_part_that_is_cut_off_is_not_dropped(name):
    part = Path(ffmpeg(f"-i sweep.wav {name}")).read_bytes()
    with pytest.raises(AudioError, match="truncated"):
        audio.read(join("joined", part, part[: len(part) // 2]))


@pytest.mark.parametrize(
    "output", ["a.webm", "-c:a flac a.mkv", "a.avi", "a.caf", "a.wma", "a.wv", "a.tta", "-ar 44100 a.flv"]
)
def test_a_container_that_states_its_size_is_not_read_in_part(output):
    content = Path(ffmpeg(f"-i sweep.wav -ar 48000 {output}")).read_bytes()
    assert audio.info(content).samples / audio.info(content).sample_rate == pytest.approx(3, abs=0.1)
    with pytest.raises(AudioError, match=r"truncated|cut off"):
        audio.read(content[: len(content) * 2 // 3])


@pytest.mark.parametrize("trim", ["-t 1", "-ss 1", "-ss 1 -t 1"])
def test_a_flac_trimmed_without_mending_its_header(trim):
    path = ffmpeg(f"{trim} -i {ffmpeg('-i sweep.wav a.flac')} -c copy b.flac")
    assert soundfile.info(path).frames == 3 * RATE
    np.testing.assert_array_equal(audio.read(path)[0], decoded(path))
    with pytest.raises(AudioError, match="truncated"):
        audio.read(Path(path).read_bytes()[:-200])


def test_a_flac_header_that_states_too_little():
    soundfile.write("a.flac", sweep(), RATE)
    content = bytearray(Path("a.flac").read_bytes())
    content[22:26] = (4096).to_bytes(4)
    assert audio.info(content).samples == 3 * RATE


@pytest.mark.parametrize(("magic", "speech", "noise_type"), [(b"#!AMR\n", (7, 31), 8), (b"#!AMR-WB\n", (2, 32), 9)])
@pytest.mark.parametrize("container", ["amr", "3gp"])
def test_the_pauses_of_a_voicemail_keep_their_length(magic, speech, noise_type, container, caplog):
    def frame(kind, size):
        return bytes([kind << 3 | 4]) + np.random.default_rng(size).bytes(size)

    word, pause = 25 * frame(*speech), 5 * (frame(noise_type, 5) + 9 * frame(15, 0))
    Path("in.amr").write_bytes(magic + pause + word + 2 * pause + word + pause)
    samples, rate = audio.read(path := ffmpeg(f"-i in.amr -c copy a.{container}"))
    assert len(samples) == 5 * rate == int(probe(path)["streams"][0]["sample_rate"]) * 5
    assert samples.reshape(10, -1).any(axis=1).nonzero()[0].tolist() == [2, 7]
    assert not caplog.text
