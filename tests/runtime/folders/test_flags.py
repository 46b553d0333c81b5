"""What `kerasep separate` writes where, and what it leaves alone."""

import io
import os
import sys
import tracemalloc
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from kerasep.metadata import Metadata, numbered_names
from kerasep.runtime.folders import jobs, naming
from kerasep.separate import main
from tests.audio.media import PICTURE, ffmpeg, probe
from tests.runtime.doubles import RATE, BandSplitter, Delay, band, snr
from tests.runtime.running import MIXTURE, SOURCES, folders, record, use, written

__all__ = ["use"]


class ThreeWays(BandSplitter):
    def __init__(self):
        self.metadata = Metadata(RATE, 1, numbered_names(3))

    def run(self, signature, mixture):
        return {"sources": np.stack([mixture / 3] * 3, axis=1)}


def pipe(monkeypatch, content):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))


def test_only_and_remix():
    record("a.wav")
    assert main(["a.wav", "--only=source2", "--remix_db=-20"]) == 0
    assert written() == ["a/source2.wav"]
    assert snr(SOURCES[1] + 0.1 * SOURCES[0], soundfile.read("separated/a/source2.wav")[0]) > 40


def test_only_and_remix_in_a_stream(use, monkeypatch, capfdbinary):
    use(Delay())
    pipe(monkeypatch, MIXTURE.tobytes())
    assert main(["--stream", "-", "--pcm=f32le", "--only=source1", "--remix_db=-20"]) == 0
    assert snr(0.325 * MIXTURE, np.frombuffer(capfdbinary.readouterr().out, np.float32)) > 60


def test_an_ecg_takes_the_same_flags_and_standard_input(use, monkeypatch):
    use(BandSplitter(names=("maternal", "fetal"), rate=250))
    slow, fast = band(2, 20, 8, 250), band(45, 100, 8, 250)
    pipe(monkeypatch, "".join(f"{value}\n" for value in slow + fast).encode())
    assert main(["-", "--sample_rate=250", "--only=fetal", "--remix_db=-6.0206", "--name={stem}.{source}"]) == 0
    assert written() == ["stdin.fetal.csv"]
    assert snr(fast + slow / 2, np.loadtxt("separated/stdin.fetal.csv")) > 30


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (
            ["--name={source}/{stem}"],
            ["deep/source1/b.wav", "deep/source2/b.wav", "source1/{a}.wav", "source2/{a}.wav"],
        ),
        (["--name={stem}.v1.0", "--only=source1", "--format=flac"], ["deep/b.v1.0.flac", "{a}.v1.0.flac"]),
    ],
)
def test_templates(capsys, flags, expected):
    record("in/{a}.wav", "in/deep/b.wav")
    assert main(["in", *flags]) == 0
    assert written() == expected
    assert sorted(capsys.readouterr().out.split()) == [f"separated/{name}" for name in expected]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--name={stem}", "Put {source} in it"),
        ("--name={source}", "Put {stem} in it"),
        ("--name=../{stem}/{source}", "under --output_dir"),
        ("--name=/{stem}/{source}", "under --output_dir"),
        ("--name=", "under --output_dir"),
        ("--name={stems}/{source}", "Did you mean '{stem}'"),
        ("--name={stem.__class__}/{source}", "may hold only"),
        ("--name={stem/{source}", "lone brace"),
        ("--output_dir=s3://bucket/out", "is an address"),
        ("--only=sourc1", "Did you mean 'source1'"),
        ("--remix_db=20", "0 or less"),
        ("--remix_db=nan", "0 or less"),
        ("--bitrate=128", "--format=mp3"),
        ("--format=mp3 --bitrate=fast", "such as 128k"),
        ("--format=mp3 --bit_depth=16", "give --bitrate"),
        ("--format=flac --bit_depth=32", "16 or 24"),
        ("--track=2", "a.wav: has no sound track 2"),
    ],
)
def test_mistakes_write_nothing(capsys, flags, cause):
    record("a.wav", "b.wav")
    assert main(["a.wav", "b.wav", *flags.split()]) == 1
    assert cause in capsys.readouterr().err
    assert not Path("separated").exists()


def test_a_template_replaces_no_input_and_no_output_of_the_same_run(capsys, monkeypatch):
    record("a.wav", "in/x/a.wav", "in/x.wav", "stdin.wav")
    alone = ["--only=source1", "--overwrite"]
    assert main(["a.wav", "--output_dir=.", "--name={stem}", *alone]) == 1
    with Path("stdin.wav").open() as redirected:
        monkeypatch.setattr(sys, "stdin", redirected)
        assert main(["-", "--output_dir=.", "--name={stem}", *alone]) == 1
    assert capsys.readouterr().err.count("one of the inputs") == 2
    Path("separated").mkdir()
    Path("separated/x").symlink_to(".")
    assert main(["in", "--name=clean", *alone]) == 1
    assert "just written for another input" in capsys.readouterr().err


@pytest.mark.parametrize("template", ["{stem}/{source}", "{source}/{stem}", "{stem}_{source}"])
def test_overwrite_drops_this_recordings_stale_source_and_no_other(use, template):
    record("[a].wav", "[a]_b.wav")
    use(ThreeWays())
    assert main(["[a].wav", "[a]_b.wav", f"--name={template}"]) == 0
    before = written()
    use(BandSplitter())
    assert main(["[a].wav", f"--name={template}", "--overwrite"]) == 0
    assert set(before) - set(written()) == {template.format(stem="[a]", source="source3") + ".wav"}


@pytest.mark.parametrize(
    ("first", "second", "flags"),
    [
        (BandSplitter(names=("speech", "noise")), BandSplitter(), []),
        (ThreeWays(), BandSplitter(names=("speech", "noise")), []),
        (ThreeWays(), BandSplitter(), ["--format=flac"]),
        (ThreeWays(), BandSplitter(), ["--only=source1"]),
    ],
)
def test_overwrite_spares_what_it_does_not_write(use, first, second, flags):
    record("a.wav", "separated/a/source3-mine.wav")
    use(first)
    assert main(["a.wav"]) == 0
    before = written()
    use(second)
    assert main(["a.wav", "--overwrite", *flags]) == 0
    assert set(before) <= set(written())


def times_of_writing():
    return {name: Path("separated", name).stat().st_mtime_ns for name in written()}


@pytest.mark.parametrize("flag", ["--format=wav", "--format=mp3", "--format=same", "--drop_silent", "--only=source2"])
def test_a_second_run_does_only_what_is_left(use, capsys, flag):
    record("in/a.wav", signal=SOURCES[0])
    ffmpeg("-i in/a.wav in/b.m4a")
    assert main(["in", flag]) == 0
    before, backend = times_of_writing(), BandSplitter()
    use(backend)
    record("in/c.wav")
    Path("in").rename("moved")
    assert main(["moved", flag]) == 0
    assert before.items() < times_of_writing().items()
    assert len(backend.inputs) == 1
    assert "Skipped 2" in capsys.readouterr().err


@pytest.mark.parametrize("arguments", [["day2/a.wav"], ["a.wav", "--model=wavesplit"], ["a.wav", "--remix_db=-9"]])
def test_the_outputs_of_another_run_do_not_count_as_done(capsys, arguments):
    record("day2/a.wav", signal=MIXTURE[::-1])
    record("a.wav")
    assert main(["a.wav"]) == 0
    before = times_of_writing()
    assert main(arguments) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert times_of_writing() == before


def test_outputs_without_tags_are_done_if_they_come_out_the_same(use):
    use(BandSplitter(names=("maternal", "fetal"), rate=250))
    np.savetxt("a.csv", band(2, 100, 8, 250))
    assert main(["a.csv", "--sample_rate=250"]) == 0
    before = times_of_writing()
    assert (main(["a.csv", "--sample_rate=250"]), main(["a.csv", "--sample_rate=500"])) == (0, 1)
    assert times_of_writing() == before


def test_a_file_that_exhausts_the_memory_does_not_end_the_batch(use, capsys):
    class Hungry(BandSplitter):
        def run(self, signature, mixture):
            np.empty(2**60 if mixture.size > RATE else 1, np.uint8)
            return super().run(signature, mixture)

    use(Hungry())
    record("a.wav")
    record("b.wav", signal=MIXTURE[:RATE])
    assert main(["a.wav", "b.wav"]) == 1
    assert "a.wav: needs more memory" in capsys.readouterr().err
    assert folders() == ["b"]


@pytest.mark.slow
def test_many_channels_at_a_high_rate_go_through_in_small_blocks():
    signal = np.random.default_rng(0).normal(0, 0.1, (384_000 // 2, 64)).astype(np.float32)
    record("a.wav", signal=signal, rate=384_000)
    tracemalloc.start()
    assert main(["a.wav"]) == 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 10**8
    np.testing.assert_allclose(sum(soundfile.read(f"separated/{name}")[0] for name in written()), signal, atol=1e-3)


def test_a_run_that_fails_removes_nothing(use):
    record("a.wav")
    use(ThreeWays())
    assert main(["a.wav"]) == 0
    use(BandSplitter())
    soundfile.write("a.wav", np.append(MIXTURE, np.nan), RATE, "FLOAT")
    assert main(["a.wav", "--overwrite"]) == 1
    assert len(written()) == 3


def test_names_that_windows_cannot_open():
    record("in/and so on... .wav", "in/and so on.wav", "in/Con.wav", "in/aux.take 2.wav", "in/vol. /etc..wav")
    assert main(["in"]) == 0
    assert folders() == ["Con_", "and so on... .wav", "and so on.wav", "aux_.take 2", "vol/etc"]


@given(
    st.sets(st.lists(st.sampled_from([".", " ", "a", "A", "nul", "-2", ".wav"]), min_size=1, max_size=4).map("".join))
)
def test_any_names_get_folders_of_their_own_that_windows_can_open(stems):
    planned = jobs.plan([f"{stem}.wav" for stem in sorted(stems)], Path("out"), lambda _: False)
    names = [naming.Template().path(job.stem, "source1", ".wav").parts[0] for job in planned]
    assert len({name.casefold() for name in names}) == len(stems)
    reserved = getattr(os.path, "isreserved", lambda name: PureWindowsPath(name).is_reserved())
    assert not any(name[-1] in ". " or reserved(name) for name in names)


def test_standard_input(monkeypatch, capsys):
    record("a.wav")
    pipe(monkeypatch, Path("a.wav").read_bytes())
    assert main(["-", "--format=same"]) == 0
    assert snr(SOURCES[0], soundfile.read("separated/stdin/source1.wav")[0]) > 40
    pipe(monkeypatch, b"")
    assert main(["-", "--overwrite"]) == 1
    assert "separate: standard input: is empty" in capsys.readouterr().err


def test_a_video_with_two_tracks(capsys):
    tracks = "-map 0 -map 1 -map 1 -ac:a:1 2 -metadata:s:a:1 title=Mic -metadata title=Demo -c:a flac"
    assert main([ffmpeg(f"{PICTURE} -itsoffset 1 -i sweep.wav {tracks} a.mkv")]) == 0
    messages = capsys.readouterr().err
    assert messages.count("2 ('Mic', flac, stereo)") == messages.count("filled with silence") == 1
    assert main(["a.mkv", "--track=2", "--format=same", "--bit_depth=24", "--only=source1"]) == 0
    assert "--track" not in capsys.readouterr().err
    facts = probe("separated/a/source1.mkv")
    _, sound = facts["streams"]
    assert (sound["channels"], sound["bits_per_raw_sample"], facts["format"]["tags"]["title"]) == (2, "24", "Demo")


def test_sixteen_bits_are_turned_down_and_not_clipped():
    record("a.wav", signal=9 * MIXTURE)
    assert main(["a.wav", "--bit_depth=16"]) == 0
    outputs = np.stack([soundfile.read(f"separated/a/source{number}.wav")[0] for number in (1, 2)])
    assert snr(SOURCES / np.abs(SOURCES).max(), outputs) > 35
