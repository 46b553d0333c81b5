import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

from kerasep import audio
from kerasep.__main__ import main
from kerasep.data import Mixing, examples, open_data, training_batches
from kerasep.data.augmentation import rooms
from kerasep.data.mixing import screening
from kerasep.data.packs import writing
from kerasep.errors import DataError
from tests.data.miniatures import PITCHES, RATE, closeness, hiss, pitch, tone, tone_corpus, write


@pytest.fixture
def home(tmp_path, monkeypatch):
    tone_corpus(tmp_path / "home" / "speech" / "train")
    tone_corpus(tmp_path / "home" / "speech" / "valid", {"eve": 500, "flo": 900})
    write(tmp_path / "home" / "noise" / "hum" / "a.wav", tone(100))
    write(tmp_path / "home" / "rooms" / "a.wav", 0.8 * np.eye(1, 30000, 5)[0] + 0.4 * np.eye(1, 30000, 405)[0])
    monkeypatch.chdir(tmp_path / "home")
    return tmp_path / "home"


def pack(*flags, data=("speech/train", "speech/valid")):
    path = Path.cwd().parent / "out" / "corpus.pack"
    assert main(["data", *data, f"--pack={path}", f"--sample_rate={RATE}", *flags]) == 0
    return path


def leave(home, monkeypatch):
    monkeypatch.chdir(home.parent)
    shutil.rmtree(home)


def draw(path, **options):
    return training_batches(path, sample_rate=RATE, seconds=0.5, **options).batch(0)


@pytest.mark.parametrize(("flags", "least_db"), [(["--lossless"], 65), ([], 12)])
def test_a_pack_alone_gives_the_batches_of_its_folders(home, monkeypatch, flags, least_db):
    mixing = Mixing(noise="noise/hum", rooms=["rooms"])
    before, path = draw("speech/train", mixing=mixing), pack("--noise=noise", "--rooms=rooms", *flags)
    leave(home, monkeypatch)
    for options in ({"mixing": mixing}, {"task": "noisy_reverb"}):
        after = draw(path, **options)
        np.testing.assert_array_equal(after[2], before[2])
        assert closeness(after[1], before[1]) > least_db
    assert closeness(draw(path, mixing=mixing)[0], before[0]) > least_db
    mixtures, sources, _ = draw(path)
    assert closeness(mixtures, sources.sum(axis=1)) > 80
    assert examples(path, split="valid", sample_rate=RATE, num_sources=2).speakers == ("eve", "flo")
    assert {pitch(noise) for noise in draw(path, source_names=("speech", "noise"))[1][:, 1]} == {100}
    assert str(home).encode() not in path.read_bytes()


def test_real_speech_keeps_its_length_and_timing(home, recordings):
    original = min((recordings / "speech" / "valid").glob("*/*.flac"))
    for speaker in ("a", "b"):
        write(home / "real" / speaker / "0.wav", audio.read(original)[0][:48001], 16000)
    packed = open_data(pack("--sample_rate=16000", data=["real"])).recordings["a"][0].path
    assert closeness(audio.read(packed)[0], audio.read(original)[0][:48001]) > 8
    assert Path(packed).stat().st_size < 14_000


@pytest.mark.parametrize("kilobytes", [30, 70, 400])
def test_a_pack_and_its_parts_keep_to_their_sizes_and_lose_no_speaker(home, kilobytes):
    for number in range(24):
        write(home / "many" / f"speaker{number % 3}" / f"{number}.wav", hiss(1, number))
    pack("--part_megabytes=0.002", data=["many"])
    path = pack(f"--pack_megabytes={kilobytes / 1000}", "--part_megabytes=0.02", data=["many"])
    sizes, found = [one.stat().st_size for one in path.parent.iterdir()], open_data(path)
    assert max(sizes) <= 20_000 and min(kilobytes, 120) * 750 < sum(sizes) <= kilobytes * 1000
    counts = [len(held) for held in found.recordings.values()]
    assert len(counts) == 3 and np.ptp(counts) <= 1 and (found.count == 24) == (kilobytes > 30)


def test_simulated_rooms_travel_along(home, monkeypatch):
    pytest.importorskip("pyroomacoustics")
    monkeypatch.setattr(rooms, "_ROOMS", 2)
    mixing = Mixing(rooms="simulated")
    before, path = draw("speech/train", mixing=mixing), pack("--rooms=simulated", "--lossless")
    monkeypatch.delattr(rooms, "simulated")
    assert closeness(draw(path, mixing=mixing)[0], before[0]) > 40


def test_a_manifest_is_packed_by_speaker_and_split(home):
    write(home / "talk.wav", np.concatenate([tone(400), tone(700), tone(900)]))
    rows = ["path,speaker,start,duration,split", "talk.wav,../ann,0,1,train", "talk.wav,bob,1,1,train"]
    Path("list.csv").write_text("\n".join([*rows, "talk.wav,cy,2,1,dev"]))
    path = pack(data=["list.csv"])
    assert {pitch(source) for source in draw(path)[1].reshape(16, -1)} == {400, 700}
    assert open_data(path, split="valid").speakers == ("cy",)


@pytest.mark.slow
def test_workers_pack_and_decode_to_the_same(home, monkeypatch, capsys):
    write(home / "speech" / "train" / "ann" / "dither.wav", np.sign(hiss()) / 32768)
    alone = pack().read_bytes()
    monkeypatch.setattr(writing, "_WORTH_WORKERS_SECONDS", 0)
    monkeypatch.setattr(screening, "_WORTH_WORKERS_SECONDS", 0)
    assert (path := pack()).read_bytes() == alone
    assert "dither.wav: is silent" in capsys.readouterr().err
    monkeypatch.delattr(screening.AudioCache, "_store")
    assert {pitch(source) for source in draw(path)[1].reshape(16, -1)} == set(PITCHES.values())


@pytest.mark.slow
def test_a_recipe_names_the_folders_and_the_rate(home):
    Path("mine.gin").write_text("include 'small/tdcn.gin'\nMixing.roles = {'noise': 'noise/hum'}\n")
    with zipfile.ZipFile(pack("--gin_file=mine.gin")) as archive:
        assert "noise/hum/a.opus" in archive.namelist()


def test_a_pack_that_is_not_whole_says_what_to_do(home, monkeypatch):
    monkeypatch.setenv("KERASEP_CACHE", str(home / "cache"))
    path = pack("--part_megabytes=0.01")
    second = path.with_name("corpus.pack.2")
    whole = second.read_bytes()
    with pytest.raises(DataError, match="Give the first"):
        open_data(second)
    for saved, message in ((whole[:-1], "bytes. Copy it again"), (whole[:200] + whole[:199:-1], "is damaged")):
        second.write_bytes(saved)
        with pytest.raises(DataError, match=message):
            open_data(path)
    second.unlink()
    with pytest.raises(DataError, match=r"corpus\.pack\.2: is missing"):
        open_data(path)


def test_packing_replaces_no_other_file_and_takes_no_finished_mixtures(home, capsys):
    Path("notes.txt").write_text("mine")
    assert main(["data", "speech/train", "--pack=notes.txt"]) and Path("notes.txt").read_text() == "mine"
    for folder in ("clean", "noisy"):
        write(home / "pairs" / folder / "a.wav", hiss())
    assert main(["data", "pairs", "--pack=a.pack"]) and "finished mixtures" in capsys.readouterr().err
    assert main(["data", "speech/train", "--pack=a.pack", "--pack_megabytes=0.001"]) and not Path("a.pack").exists()
