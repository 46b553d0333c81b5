import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from kerasep.audio import ecg
from kerasep.audio.encoding import wav
from kerasep.separate import main
from tests.runtime.doubles import RATE, BandSplitter, ClusteringSplitter, band, snr, two_bands
from tests.runtime.running import MIXTURE, SOURCES, folders, record, use, written

__all__ = ["use"]


@pytest.mark.parametrize("file_format", ["wav", "flac", "mp3"])
def test_outputs_have_the_form_of_the_input_and_one_gain(capsys, file_format):
    images = 9 * two_bands(rate=44100)[:, :, None] * np.array([[1, 0.5], [0.1, 0.3]])[:, None]
    record("talk.wav", signal=images.sum(axis=0), rate=44100)
    assert main(["talk.wav", f"--format={file_format}"]) == 0
    paths = capsys.readouterr().out.split()
    assert paths == [f"separated/talk/source{number}.{file_format}" for number in (1, 2)]
    assert len(written()) == 2
    separated = np.stack([soundfile.read(path)[0] for path in paths])
    gain = 1 if file_format == "wav" else np.sum(separated * images) / np.sum(images**2)
    assert snr(gain * images, separated) > 20


def test_folders_are_mirrored_and_what_is_not_audio_is_passed_over():
    record("in/a.wav", "in/a.flac", "in/deep/b.wav", "in/no extension", "in/._a.wav")
    Path("in/notes.txt").write_text("Who said what")
    Path("in/table.csv").write_text("1,2\n3,4\n")
    Path("in/deep/loop").symlink_to("..")
    assert main(["in"]) == 0
    assert folders() == ["a.flac", "a.wav", "deep/b", "no extension"]


def test_every_input_gets_a_folder_of_its_own_inside_the_output_folder(capsys):
    names = ["x/a.wav", "y/a.wav", "A.wav", "...wav", os.fsdecode(b"caf\xe9.wav"), "-日本語.wav"]
    record(*names)
    assert main(["--", *names, "./x/a.wav"]) == 0
    assert len({folder.casefold() for folder in folders()}) == len(names)
    assert not Path("source1.wav").exists()


def test_a_second_run_does_not_separate_the_first_runs_outputs():
    record("a.wav")
    assert main(["."]) == main([".", "--overwrite"]) == 0
    assert folders() == ["a"]


def test_bad_files_are_named_and_the_rest_go_on(capsys):
    record("in/good.wav", "in/cut.wav")
    os.truncate("in/cut.wav", 30000)
    Path("in/empty.wav").touch()
    soundfile.write("in/late-nan.wav", np.append(np.tile(MIXTURE, 20), np.nan), RATE, "FLOAT")
    Path("void").mkdir()
    assert main(["gone.wav", "in", "void"]) == 1
    errors = capsys.readouterr().err
    for message in ("cut.wav: is truncated", "empty.wav: is empty", "nan.wav: has NaN", "gone.wav", "void: holds no"):
        assert message in errors
    assert [path.name for path in Path("separated").iterdir()] == ["good"]


def test_existing_outputs_need_overwrite(capsys):
    record("a.wav", "separated/a/source2.wav")
    assert main(["a.wav"]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert written() == ["a/source2.wav"]
    assert main(["a.wav", "--overwrite"]) == 0
    assert snr(SOURCES[1], soundfile.read("separated/a/source2.wav")[0]) > 40


def test_an_input_is_never_overwritten(capsys):
    record("source1/source1.wav")
    assert main(["source1/source1.wav", "--output_dir=.", "--overwrite"]) == 1
    assert "one of the inputs" in capsys.readouterr().err
    np.testing.assert_array_equal(soundfile.read("source1/source1.wav")[0], MIXTURE)


def full_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize(
    ("mishap", "status"),
    [
        (full_disk, 1),
        (lambda: signal.raise_signal(signal.SIGINT), 130),
        (lambda: signal.raise_signal(signal.SIGTERM), 130),
    ],
)
def test_a_mishap_while_writing_leaves_nothing(monkeypatch, mishap, status):
    record("a.wav")
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(wav.WavWriter, "write", lambda *_: mishap())
    assert main(["a.wav"]) == status
    signal.signal(signal.SIGINT, handler)
    assert not Path("separated").exists()


def test_drop_silent_keeps_a_talker_who_says_one_word(capsys):
    long_low, word = band(100, 800, 25), np.pad(band(1200, 3000, 0.2), (0, round(24.8 * RATE)))
    record("one.wav", signal=long_low)
    record("two.wav", signal=long_low + word)
    record("none.wav", signal=np.zeros(100))
    record("separated/one/source2.wav")
    assert main(["one.wav", "two.wav", "none.wav", "--drop_silent", "--overwrite"]) == 0
    assert written() == ["one/source1.wav", "two/source1.wav", "two/source2.wav"]
    report = capsys.readouterr().out
    assert all(line in report for line in ("one.wav: 1 of 2", "two.wav: 2 of 2", "none.wav: 0 of 2"))


def test_centroids_go_out_and_come_back(use, capsys):
    use(ClusteringSplitter())
    record("a.wav", "b.wav")
    assert main(["a.wav", "--save_centroids"]) == 0
    np.save("exchanged.npy", np.load("separated/a/centroids.npy")[::-1])
    assert main(["b.wav", "--centroids=exchanged.npy"]) == 0
    assert snr(SOURCES[0], soundfile.read("separated/b/source2.wav")[0]) > 40
    np.save("pickled.npy", np.array([{}]), allow_pickle=True)
    for bad in ("a.wav", "pickled.npy", "gone.npy"):
        assert main(["b.wav", f"--centroids={bad}"]) == 1
        assert bad in capsys.readouterr().err


def test_each_lead_of_an_ecg_is_separated_and_comes_back_in_kind(use, capsys):
    slow, fast = (np.stack([band(*edges, 8, 500, seed) for seed in (0, 1)], 1) for edges in ((2, 20), (45, 100)))
    np.savetxt("belly.csv", slow + fast, delimiter=",", header="left,right", comments="")
    assert main(["belly.csv"]) == 1
    assert "--model=fetal-ecg" in capsys.readouterr().err
    use(BandSplitter(names=("maternal", "fetal"), rate=250))
    assert main(["belly.csv"]) == 1
    assert main(["belly.csv", "--sample_rate=500"]) == 0
    assert written() == ["belly/fetal.csv", "belly/maternal.csv"]
    assert snr(fast, ecg.read_ecg("separated/belly/fetal.csv", 500).signals) > 25


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ([], "at least one"),
        (["-", "--pcm=s16le"], "--stream"),
        (["--stream", "a.wav"], "give -"),
        (["--stream", "-", "--overwrite"], "for files"),
    ],
)
def test_misuse(capsys, arguments, remedy):
    assert main(arguments) == 1
    assert remedy in capsys.readouterr().err


@pytest.mark.parametrize(
    "arguments",
    ["export --model=speech2 --output=a.tflite", "train --gin_file=small/tdcn.gin", "compare a b", "inspect speech2"],
)
def test_in_an_install_for_separating_alone_other_commands_say_what_to_install(arguments):
    absent = dict.fromkeys(["tensorflow", "keras", "jax", "gin", "scipy", "matplotlib", "jinja2"])
    code = f"import sys; sys.modules.update({absent}); from kerasep.__main__ import main; sys.exit(main())"
    done = subprocess.run([sys.executable, "-c", code, *arguments.split()], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "pip install" in done.stderr
