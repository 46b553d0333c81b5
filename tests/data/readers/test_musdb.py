import shutil
import subprocess

import numpy as np
import pytest
import soundfile
import soxr
from hypothesis import given
from hypothesis import strategies as st

from kerasep import Error, data
from kerasep.data.readers.musdb import VALIDATION_SONGS

RATE = 8000
STEMS = ("drums", "bass", "other", "vocals")


def write_song(folder, stems=STEMS, mixture=True, samples=RATE, seed=0):
    """Writes the given stems of a four-stem song, and returns all four."""
    signals = dict(zip(STEMS, np.random.default_rng(seed).uniform(-0.2, 0.2, (4, samples, 2)), strict=True))
    folder.mkdir(parents=True)
    for name in stems:
        soundfile.write(folder / f"{name}.wav", signals[name], RATE, "FLOAT")
    if mixture:
        soundfile.write(folder / "mixture.wav", sum(signals.values()), RATE, "FLOAT")
    return signals


def assert_vocals_and_rest(example, signals):
    rest = signals["drums"] + signals["bass"] + signals["other"]
    np.testing.assert_allclose(example.sources, [signals["vocals"], rest], atol=1e-6)
    np.testing.assert_allclose(example.mixture, signals["vocals"] + rest, atol=1e-6)


@pytest.fixture(scope="module")
def stem_file(tmp_path_factory):
    if not shutil.which("ffmpeg"):
        pytest.skip("stempeg needs ffmpeg")
    stempeg = pytest.importorskip("stempeg")
    root = tmp_path_factory.mktemp("musdb")
    path = shutil.copy(stempeg.example_stem_path(), root)
    return data.open_data(root), stempeg.read_stems(path)[0], path


def test_stem_file_equals_stempeg(stem_file):
    songs, streams, _ = stem_file
    example = songs[0]
    assert (example.name, example.sample_rate) == ("The Easton Ellises - Falcon 69", 44100)
    np.testing.assert_allclose(example.mixture, streams[0], atol=1e-4)
    np.testing.assert_allclose(example.sources, [streams[4], streams[1:4].sum(axis=0)], atol=1e-4)


@given(start=st.integers(0, 264_000))
def test_window_of_a_stem_file_is_a_slice_of_the_whole(stem_file, start):
    songs, streams, _ = stem_file
    np.testing.assert_allclose(songs.window(0, start, 4000).sources[0], streams[4, start : start + 4000], atol=1e-4)


def test_damaged_stem_files_are_named(stem_file, tmp_path):
    path = tmp_path / "song.stem.mp4"
    subprocess.run(["ffmpeg", "-v", "error", "-i", stem_file[2], "-map", "0:a:0", "-c", "copy", path], check=True)
    with pytest.raises(Error, match=r"song\.stem\.mp4: has 1 sound tracks"):
        data.open_data(tmp_path)
    path.write_bytes(b"not a song")
    with pytest.raises(Error, match=r"song\.stem\.mp4: is damaged"):
        data.open_data(tmp_path)


def test_split_is_86_14_50(tmp_path):
    for title in [*VALIDATION_SONGS, *(f"train {number}" for number in range(86))]:
        write_song(tmp_path / "train" / title, STEMS[2:], mixture=False, samples=8)
    for number in range(50):
        write_song(tmp_path / "test" / f"test {number}", STEMS[2:], mixture=False, samples=8)
    train, valid, test = (set(data.open_data(tmp_path, split=split).names) for split in ("train", "valid", "test"))
    assert (len(train), len(test)) == (86, 50)
    assert valid == VALIDATION_SONGS
    assert not train & valid


def test_validation_songs_are_those_of_the_musdb_package(stem_file, tmp_path):
    musdb = pytest.importorskip("musdb")
    assert set(musdb.DB(root=str(tmp_path)).setup["validation_tracks"]) == VALIDATION_SONGS


def test_other_songs_get_a_validation_split_too(tmp_path):
    for number in range(9):
        write_song(tmp_path / "train" / f"song {number}", samples=8)
    train, valid = (set(data.open_data(tmp_path, split=split).names) for split in ("train", "valid"))
    assert (len(train), len(valid), len(train | valid)) == (7, 2, 9)


def test_sources_follow_source_names(tmp_path):
    signals = write_song(tmp_path / "song")
    assert_vocals_and_rest(data.open_data(tmp_path)[0], signals)
    example = data.open_data(tmp_path, source_names=("accompaniment", "drums", "vocals"))[0]
    expected = [signals["bass"] + signals["other"], signals["drums"], signals["vocals"]]
    np.testing.assert_allclose(example.sources, expected, atol=1e-6)


def test_an_accompaniment_file_beside_its_parts_counts_once(tmp_path):
    signals = write_song(tmp_path / "song", mixture=False)
    rest = signals["drums"] + signals["bass"] + signals["other"]
    soundfile.write(tmp_path / "song" / "accompaniment.wav", rest, RATE, "FLOAT")
    assert_vocals_and_rest(data.open_data(tmp_path)[0], signals)


@pytest.mark.parametrize("stems", [STEMS[:3], STEMS[1:], STEMS[3:]])
def test_a_missing_stem_is_taken_from_the_mixture(tmp_path, stems):
    write_song(tmp_path / "complete")
    signals = write_song(tmp_path / "lacking", stems, seed=1)
    assert_vocals_and_rest(data.open_data(tmp_path)[1], signals)


@pytest.mark.parametrize(("stems", "mixture"), [(STEMS[:3], False), (STEMS[:2], True)])
def test_missing_vocals_that_cannot_be_recovered_are_named(tmp_path, stems, mixture):
    write_song(tmp_path / "complete")
    write_song(tmp_path / "lacking", stems, mixture)
    with pytest.raises(Error, match="lacking: has no vocals stem"):
        data.open_data(tmp_path)


def test_a_ragged_end_is_cut_and_a_short_stem_is_named(tmp_path):
    signals = write_song(tmp_path / "song")
    soundfile.write(tmp_path / "song" / "bass.wav", signals["bass"][:-100], RATE, "FLOAT")
    assert_vocals_and_rest(data.open_data(tmp_path)[0], {name: stem[:-100] for name, stem in signals.items()})
    soundfile.write(tmp_path / "song" / "bass.wav", signals["bass"][:100], RATE, "FLOAT")
    with pytest.raises(Error, match=r"bass\.wav: is 0\.99 s shorter"):
        data.open_data(tmp_path)


def test_a_mono_stem_at_another_rate_is_converted(tmp_path):
    write_song(tmp_path / "song", STEMS[:3], mixture=False)
    voice = np.sin(np.arange(2 * RATE) * 0.1) * np.hanning(2 * RATE)
    soundfile.write(tmp_path / "song" / "Vocals.flac", voice, 2 * RATE)
    window = data.open_data(tmp_path).window(0, 3000, 500)
    np.testing.assert_allclose(window.sources[0].T, [soxr.resample(voice, 2, 1)[3000:3500]] * 2, atol=1e-3)


def test_a_misspelt_source_is_not_mended_into_silence(tmp_path):
    write_song(tmp_path / "song")
    with pytest.raises(Error, match="has no vocal stem"):
        data.open_data(tmp_path, source_names=["vocal", "accompaniment"])
