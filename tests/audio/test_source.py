import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kerasep import audio
from kerasep.errors import AudioError
from tests.audio.media import RATE, ffmpeg, run, sweep


class Socket:
    """Gives a little at a time, and cannot seek."""

    def __init__(self, content):
        self._file = io.BytesIO(content)

    def read(self, count):
        return self._file.read(min(count, 1000))


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.opus", "a.mp3", "a.m4a"])
def test_bytes_and_file_objects_read_like_the_file(name):
    expected, rate = audio.read(ffmpeg(f"-i sweep.wav {name}"))
    content = Path(name).read_bytes()
    after_a_preface = io.BytesIO(b"preface" + content)
    after_a_preface.seek(7)
    with Path(name).open("rb") as file:
        for form in (content, bytearray(content), memoryview(content), Socket(content), after_a_preface, file):
            samples, same_rate = audio.read(form)
            np.testing.assert_array_equal(samples, expected)
            assert same_rate == rate
        assert not file.closed


@pytest.mark.parametrize("kind", ["wav", "flac", "matroska", "au"])
def test_what_was_written_to_a_pipe_states_no_length(kind):
    ffmpeg("-i sweep.wav a.wav")
    assert audio.info(run("ffmpeg", f"-i a.wav {'-c:a flac' * (kind == 'matroska')} -f {kind} -")).samples == 3 * RATE


def test_what_is_no_recording_is_named():
    closed = io.BytesIO(b"RIFF")
    closed.close()
    for form, cause in [
        (b"", "bytes object: is empty"),
        (b"talk.wav", "not audio"),
        (io.StringIO("x"), "'rb'"),
        (closed, "closed"),
        (None, "not a path"),
    ]:
        with pytest.raises(AudioError, match=cause):
            audio.read(form)


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.opus", "a.ogg", "a.mp3", "a.webm"])
def test_damage_spares_the_sound_before_it_or_gives_a_clear_error(name):
    audio.write("short.wav", sweep(0.3), RATE)
    part = Path(ffmpeg(f"-i short.wav {name}")).read_bytes()
    intact, rate = audio.read(part)
    was_read = []

    @given(st.integers(0, len(part)), st.integers(0, len(part)), st.binary(max_size=8))
    @example(0, 0, b"")
    def check(start, removed, inserted):
        try:
            samples, _ = audio.read(part + part[:start] + inserted + part[start + removed :])
        except AudioError as error:
            assert str(error).startswith("the bytes object: ") and (removed or inserted)
            return
        np.testing.assert_allclose(samples[: rate // 5, :1], intact[: rate // 5], atol=0.01)
        was_read.append(bool(removed or inserted))

    check()
    assert any(was_read)
