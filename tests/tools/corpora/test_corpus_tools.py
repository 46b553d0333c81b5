import collections
import csv

import numpy as np
import pytest
import scipy.io
import soundfile

from kerasep import data
from tools.corpora import (
    make_librijmix,
    make_remixed_songs,
    make_sound_mixtures,
    simulate_fetal_ecg,
    simulate_recorded_talk,
    split_karaoke,
)

RATE = 8000


def write_noises(folder, count, seconds=1.5, channels=1):
    """A file in a subfolder of its own for each of `count` speakers."""
    for number in range(count):
        (folder / f"s{number:02}x").mkdir(parents=True)
        random = np.random.default_rng([number, *folder.name.encode()])
        signal = random.normal(0, 0.02 * (1 + number % 3), (int(seconds * RATE) + number, channels))
        soundfile.write(folder / f"s{number:02}x" / f"take{number}.wav", signal, RATE)
    return folder


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_librijmix_recipe(tmp_path, capsys):
    corpus = write_noises(tmp_path / "speech", 10)
    arguments = [f"--corpus={corpus}", f"--relative_to={tmp_path}", "--mixtures=8"]
    for name in ("a.csv", "b.csv"):
        assert make_librijmix.main([*arguments, f"--output={tmp_path / name}"]) == 0
    assert rows_of(tmp_path / "a.csv") == rows_of(tmp_path / "b.csv")
    groups = [[row[f"source_{n}_path"] for n in range(1, 6)] for row in rows_of(tmp_path / "a.csv")]
    assert len(set(map(frozenset, groups))) == 8
    assert {len(set(group)) for group in groups} == {5}
    assert set(collections.Counter(np.ravel(groups)).values()) == {4}
    levels = [20 * np.log10(example.sources.std(axis=1)) for example in data.open_data(tmp_path / "a.csv")]
    assert np.all(np.abs(np.array(levels) + 29) < 4.1)

    assert make_librijmix.main([*arguments, f"--output={tmp_path / 'c.csv'}", "--talkers=10"]) == 1
    assert "only 1 different mixtures" in capsys.readouterr().err


def test_events_are_found_and_clips_centred_on_them():
    signal = np.full(20 * RATE, 1e-3)
    for second in (5, 12):
        signal[second * RATE : (second + 1) * RATE] = 1
    np.testing.assert_allclose(make_sound_mixtures.event_starts(signal, RATE), [5 * RATE, 12 * RATE], atol=0.06 * RATE)
    clips = make_sound_mixtures.clips_of(signal, RATE, 3 * RATE, np.random.default_rng(0))
    assert [1.0 <= np.argmax(clip == 1) / RATE <= 1.56 for clip in clips] == [True, True]


def test_a_short_sound_is_looped_with_a_delay():
    (clip,) = make_sound_mixtures.clips_of(np.ones(RATE // 2), RATE, 3 * RATE, np.random.default_rng(0))
    starts = np.flatnonzero(np.diff(clip, prepend=0) == 1)
    assert len(clip) == 3 * RATE
    assert RATE // 2 < starts[1] <= 3 * RATE // 2


def test_sound_mixtures_are_split_by_file_and_seeded(tmp_path, capsys):
    arguments = [f"--sounds={write_noises(tmp_path / 'sounds', 30)}", "--mixtures=20", "--seconds=1"]
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        assert make_sound_mixtures.main([*arguments, f"--output={tmp_path / name}", f"--seed={seed}"]) == 0
    assert contents(tmp_path / "a") == contents(tmp_path / "b") != contents(tmp_path / "c")
    splits = [data.open_data(tmp_path / "a", split=split).speakers for split in ("train", "valid", "test")]
    assert list(map(len, splits)) == [21, 6, 3]
    assert len({speaker.split("-")[-1] for split in splits for speaker in split}) == 30
    example = data.open_data(tmp_path / "a" / "test-3.csv")[0]
    assert example.sources.shape == (3, 16000)
    np.testing.assert_allclose(example.mixture, example.sources.sum(axis=0), atol=1e-6)

    assert make_sound_mixtures.main([*arguments, f"--output={tmp_path / 'a'}"]) == 1
    assert "is not an empty folder" in capsys.readouterr().err


def test_recorded_sources_nearly_but_not_quite_sum_to_the_mixture(tmp_path):
    room = np.random.default_rng(0).normal(size=(800, 4)) * np.logspace(0, -3, 800)[:, None]
    soundfile.write(tmp_path / "room.wav", room / 5, RATE)
    arguments = [f"--corpus={write_noises(tmp_path / 'speech', 3)}", f"--rooms={tmp_path / 'room.wav'}"]
    assert simulate_recorded_talk.main([*arguments, f"--output={tmp_path / 'set'}", "--mixtures=3", "--seconds=2"]) == 0
    examples = list(data.open_data(tmp_path / "set"))
    assert [example.sources.shape for example in examples] == [(2, 2 * RATE)] * 3
    for example in examples:
        assert 10 < 20 * np.log10(example.mixture.std() / (example.mixture - example.sources.sum(axis=0)).std()) < 35


def test_remixed_songs_share_no_recording_between_splits(tmp_path):
    for split in ("train", "valid", "test"):
        write_noises(tmp_path / "speech" / split, 1)
    arguments = [
        f"--singing={write_noises(tmp_path / 'singing', 4)}",
        f"--music={write_noises(tmp_path / 'music', 4, channels=2)}",
        f"--speech={tmp_path / 'speech'}",
        f"--output={tmp_path / 'songs'}",
    ]
    assert (
        make_remixed_songs.main([*arguments, "--train_songs=3", "--valid_songs=2", "--test_songs=2", "--seconds=3"])
        == 0
    )
    uses = {(row["recording"], row["split"]) for row in rows_of(tmp_path / "songs" / "origins.csv")}
    assert len(uses) == len(dict(uses)) > 6
    songs = data.open_data(tmp_path / "songs", split="valid")
    assert (len(songs), songs.source_names) == (2, ("vocals", "accompaniment"))
    assert songs[0].sources.shape == (2, 3 * 22050, 2)
    assert not np.allclose(songs[0].mixture[:, 0], songs[0].mixture[:, 1], atol=1e-3)


def test_karaoke_keeps_a_song_in_one_split_whoever_sings_it(tmp_path, capsys):
    for folder in ("Wavfile", "Lyrics"):
        (tmp_path / folder).mkdir()
    lyrics = {"ann_1": "一二三四五_六七八九十", "ann_2": "甲乙丙丁戊己庚辛壬癸", "bo_1": "零一二三_四五六七八"}
    clips = np.random.default_rng(0).normal(0, [0.1, 0.01], (2, RATE, 2))
    for name, words in lyrics.items():
        for number, (clip, part) in enumerate(zip(clips, (words[:4], words[4:]), strict=True), 1):
            soundfile.write(tmp_path / f"Wavfile/{name}_0{number}.wav", clip, RATE, "FLOAT")
            (tmp_path / f"Lyrics/{name}_0{number}.txt").write_text(part, "big5")
    assert split_karaoke.main([f"--corpus={tmp_path}", f"--output={tmp_path / 'songs'}"]) == 0
    assert "train: 2 performances of 1 songs" in capsys.readouterr().out
    (song,) = data.open_data(tmp_path / "songs", split="test")
    assert song.name == "ann_2"
    for stem, channel in zip(song.sources, np.concatenate(clips).T[::-1], strict=True):
        np.testing.assert_allclose(stem.reshape(-1), 0.05 * channel / channel.std(), atol=1e-6)
    assert split_karaoke.main([f"--corpus={tmp_path / 'songs'}", f"--output={tmp_path / 'none'}"]) == 1
    assert "has no clips" in capsys.readouterr().err


def test_simulated_pregnancies(tmp_path):
    wfdb = pytest.importorskip("wfdb")
    for kind in ("BW", "EM", "MA"):
        scipy.io.savemat(tmp_path / f"{kind}.mat", {kind: np.random.default_rng(0).normal(size=(40_000, 2))})
    arguments = [f"--noise={tmp_path}", "--pregnancies=10", "--leads=2", "--seconds=16"]
    for name in "ab":
        assert simulate_fetal_ecg.main([*arguments, f"--output={tmp_path / name}"]) == 0
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    train = data.open_data(tmp_path / "a", split="train")
    assert (len(train), len(train.speakers)) == (12, 12)
    fetus = wfdb.rdsamp(str(tmp_path / "a" / "sub01" / "sub01_l1_fecg1"))[0]
    np.testing.assert_allclose(train[1].sources[1], fetus[:, 1], atol=1e-6)
    for example in train:
        spectra = np.abs(np.fft.rfft(example.sources)) ** 2
        mother, fetus = spectra @ np.fft.rfftfreq(4000, 1 / 250) / spectra.sum(axis=1)
        assert mother < fetus, "a fetal QRS is the narrower"


def test_splits_draw_on_separate_stretches_of_noise(tmp_path):
    for kind in ("BW", "EM", "MA"):
        scipy.io.savemat(tmp_path / f"{kind}.mat", {kind: np.linspace([0, 0], [1, 1], 500)})
    train, valid, test = (noise["EM"] for noise in simulate_fetal_ecg.read_noise(tmp_path).values())
    assert train.max() < valid.min() < valid.max() < test.min()
