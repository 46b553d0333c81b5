from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from pyannote.core import Annotation, Segment
from pyannote.database.util import load_rttm
from pyannote.metrics.diarization import DiarizationErrorRate

import kerasep
from kerasep import runtime
from kerasep.runtime.folders import people
from kerasep.separate import main
from tests.runtime.doubles import RATE, BandTracker, quarter, snr
from tests.runtime.running import record, written

ANNA, BEN = quarter(0, 9, [(0, 5)]), quarter(2, 9, [(4, 8)])


@pytest.fixture(autouse=True)
def talk(tmp_path, monkeypatch):
    monkeypatch.setattr("kerasep.load", lambda *_, num_sources, **__: runtime.Separator(BandTracker(), num_sources))
    monkeypatch.chdir(tmp_path)
    record("talk.wav", signal=ANNA + BEN)


def labels(recording="talk", first="anna", second="ben"):
    annotation = Annotation(recording)
    annotation[Segment(0, 5)], annotation[Segment(4, 8)] = first, second
    return annotation


def read(name):
    return soundfile.read(f"separated/{name}.wav")[0]


def test_pyannotes_rttm_gives_a_file_for_each_speaker(capsys):
    Path("talk.rttm").write_text(labels("waveform", "Zoë", "李").to_rttm(), "utf-8")
    assert main(["talk.wav", "--rttm=talk.rttm"]) == 0
    assert capsys.readouterr().out.split() == ["separated/talk/Zoë.wav", "separated/talk/李.wav"]
    assert snr([ANNA, BEN], [read("talk/Zoë"), read("talk/李")]) > 30


def test_one_file_serves_a_folder_and_names_the_recording_that_it_lacks(capsys):
    record("in/talk.wav", "in/my call.wav", "in/third.wav", signal=ANNA + BEN)
    Path("all.rttm").write_text(labels().to_rttm() + labels("my_call", "x", "y").to_rttm())
    assert main(["in", "--rttm=all.rttm"]) == 1
    assert written() == ["my call/x.wav", "my call/y.wav", "talk/anna.wav", "talk/ben.wav"]
    assert "has no turns for a recording named 'third'" in capsys.readouterr().err


def test_other_turns_are_not_taken_for_finished_work():
    Path("a.rttm").write_text(labels().to_rttm())
    Path("b.rttm").write_text(labels(first="ben", second="anna").to_rttm())
    assert [main(["talk.wav", f"--rttm={name}.rttm"]) for name in "aab"] == [0, 0, 1]


@pytest.mark.parametrize(
    "content",
    [
        b"SPEAKER talk 1   0.500   2.000 <NA> <NA> anna b <NA> <NA>\n",
        b"\xef\xbb\xbf;; a comment\r\nSPKR-INFO talk 1 <NA> <NA> <NA> unknown x <NA>\r\n\r\n"
        b"SPEAKER\ttalk\t1\t.5\t2\t<NA>\t<NA>\tanna b\t<NA>",
        "SPEAKER talk 1 5e-1 2.0 <NA> <NA> anna b 0.93 <NA>\r".encode("utf-16"),
        b"speaker talk <NA> 0.5 2 <NA> <NA> anna b",
    ],
)
def test_rttm_is_read_as_people_save_it(content):
    Path("a.rttm").write_bytes(content)
    assert kerasep.read_rttm("a.rttm") == {"talk": [("anna b", 0.5, 2.5)]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no turns"),
        ("0.5,2.5,anna", "holds no turns"),
        ("\nSPEAKER talk 1 0,5 2,0 <NA> <NA> anna <NA> <NA>", "line 2: is not a turn"),
        ("SPEAKER talk 1 0.5 nan <NA> <NA> anna <NA> <NA>", "line 1: is not a turn"),
        ("SPEAKER talk 1 0.5 -2 <NA> <NA> anna <NA> <NA>", "cannot start at 0.5 s and last -2 s"),
    ],
)
def test_a_file_that_is_not_rttm_is_refused_before_any_work(content, message, capsys):
    Path("a.rttm").write_text(content)
    assert main(["talk.wav", "--rttm=a.rttm"]) == 1
    assert message in capsys.readouterr().err
    assert not Path("separated").exists()


def test_a_speakers_name_stays_in_the_folder():
    Path("a.rttm").write_text(labels(first="../../out", second="..").to_rttm())
    assert main(["talk.wav", "--rttm=a.rttm", "--name={source}/{stem}"]) == 0
    assert len(written()) == len(written(".")) - 2 == 2


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.lists(st.text(min_size=1) | st.sampled_from(["a", "A", "a-2", "CON", ".", "é" * 300]), max_size=6))
def test_any_speakers_get_distinct_plain_names(speakers):
    names = people.file_names(speakers)
    assert len({name.casefold() for name in names}) == len(speakers)
    assert all(Path(name).name == name and name[0] != "." and len(name.encode()) < 200 for name in names)


def test_a_sample_at_any_rate_picks_its_voice_out():
    record("a=b.wav", signal=quarter(2, 3, rate=44100), rate=44100)
    assert main(["talk.wav", "--voice=ben=a=b.wav"]) == 0
    assert snr([BEN, ANNA], [read("talk/ben"), read("talk/others")]) > 30


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--voice=talk.wav"], "takes a name and a file"),
        (["--voice=../a=talk.wav"], "cannot name a file"),
        (["--voice=Others=talk.wav"], "is taken"),
        (["--voice=a=talk.wav", "--voice=a=talk.wav"], "is taken"),
        (["--voice=a=missing.wav"], "missing.wav"),
        (["--voice=a=talk.wav", "--num_sources=auto"], "Give one of them"),
        (["--voice=talk=talk.wav", "--output_dir=.", "--name={source}", "--overwrite"], "is one of the inputs"),
        (["--num_sources=many"], "or auto, not 'many'"),
        (["--num_sources=9"], "up to 4 talkers"),
    ],
)
def test_a_mistaken_flag_writes_nothing(flags, message, capsys):
    assert main(["talk.wav", *flags]) == 1
    assert message in capsys.readouterr().err
    assert written(".") == ["talk.wav"]


def test_auto_counts_and_says_who_spoke_when():
    assert main(["talk.wav", "--num_sources=4"]) == 0
    assert main(["talk.wav", "--num_sources=auto", "--save_rttm", "--overwrite"]) == 0
    assert written() == ["talk/source1.wav", "talk/source2.wav", "talk/speakers.rttm"]
    found = load_rttm("separated/talk/speakers.rttm")["talk"]
    assert DiarizationErrorRate()(labels(), found, uem=found.get_timeline().union(labels().get_timeline())) < 0.03


def test_silence_has_no_turns():
    record("quiet.wav", signal=np.zeros(RATE))
    assert main(["quiet.wav", "--save_rttm"]) == 0
    assert Path("separated/quiet/speakers.rttm").read_text() == ""
