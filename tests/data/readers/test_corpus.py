import os
import shutil
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from kerasep import audio
from kerasep.__main__ import main
from kerasep.data import open_data, training_batches
from kerasep.data.mixing import cache, screening
from kerasep.data.mixing.cache import AudioCache
from kerasep.errors import DataError
from kerasep.host import files
from tests.data.miniatures import RATE, closeness, hiss, pitch, snapshot, tone, tone_corpus, write


@pytest.fixture
def messy(tmp_path):
    root = tmp_path / "Körpus 音声"
    write(root / "ann" / "day 1" / "a.WAV", tone(400, rate=44100)[:, None] * [1, -1], 44100, subtype="PCM_24")
    write(root / "ann" / "b.flac", tone(400, 0.3, 16000), 16000)
    write(root / "bob" / "a.mp3", tone(700, rate=48000), 48000)
    write(root / "bob" / os.fsdecode(b"caf\xe9.ogg"), tone(700, rate=22050), 22050)
    write(root / "cy" / "no extension", tone(1200), format="WAV")
    write(root / "cy" / "quiet.wav", 1e-6 * tone(1200))
    for litter in (".DS_Store", "ann/._b.flac", "ann/b.trans.txt", "__MACOSX/ann/b.flac", "bob/Thumbs.db", "README"):
        (root / litter).parent.mkdir(parents=True, exist_ok=True)
        (root / litter).write_bytes(b"\0\5\x16\7 no audio")
    (root / "bob" / "loop").symlink_to(root)
    (root / "bob" / "gone.wav").symlink_to(root / "nowhere.wav")
    (root / "ann" / "empty.wav").touch()
    (root / "ann" / "text.flac").write_text("not audio")
    write(root / "bob" / "nan.wav", np.where(np.arange(RATE) == 5000, np.nan, tone(700)))
    write(root / "bob" / "short.wav", tone(700, 0.01))
    write(root / "mute" / "zeros.wav", np.zeros(RATE))
    write(root / "loose.wav", tone(3000))
    return root


@pytest.mark.parametrize("lazily", [False, True])
def test_a_messy_corpus_trains_and_names_what_it_skips(messy, caplog, monkeypatch, lazily):
    if lazily:
        monkeypatch.setattr(screening, "_SMALL_FILES", 0)
    monkeypatch.setattr("kerasep.data.readers.corpus.logger.parent.propagate", True)
    before = snapshot(messy)
    batches = training_batches(messy, sample_rate=RATE, seconds=0.5, batch_size=64)
    mixtures, sources, labels = batches.batch(0)
    found = {(batches.speakers[n], round(pitch(one), -2)) for one, n in zip(sources[:, 0], labels[:, 0], strict=True)}
    assert found == {("ann", 400), ("bob", 700), ("cy", 1200)}
    np.testing.assert_array_equal(batches.batch(0)[0], mixtures)
    bad = {"gone.wav", "empty.wav", "text.flac", "nan.wav", "short.wav", "zeros.wav", "loose.wav"}
    assert {path.rpartition(os.sep)[2] for path in batches.mixer.corpus.skipped} == bad
    assert all(name in caplog.text for name in bad)
    assert snapshot(messy) == before


def test_a_second_run_neither_probes_nor_decodes(tmp_path, monkeypatch):
    first = training_batches(tone_corpus(tmp_path), sample_rate=RATE).batch(0)[0]
    monkeypatch.delattr(audio, "info")
    monkeypatch.delattr(audio, "Reader")
    np.testing.assert_array_equal(training_batches(tmp_path, sample_rate=RATE).batch(0)[0], first)


def test_changed_files_are_noticed(tmp_path):
    training_batches(tone_corpus(tmp_path), sample_rate=RATE)
    for name in ("bob", "cy", "di"):
        shutil.rmtree(tmp_path / name)
    for path, seconds in (("ann/0.wav", 1.0), ("ann/1.wav", 2.0), ("eve/0.wav", 1.0)):
        write(tmp_path / path, tone(3000, seconds))
    assert [one.seconds for one in open_data(tmp_path).all_recordings()] == [1, 2, 1]
    sources = training_batches(tmp_path, sample_rate=RATE, seconds=0.5).batch(0)[1]
    assert {pitch(source) for source in sources.reshape(16, -1)} == {3000}


def test_a_damaged_or_cleared_cache_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("KERASEP_CACHE", str(tmp_path / "cache"))
    running = training_batches(tone_corpus(tmp_path / "corpus"), sample_rate=RATE)
    first = running.batch(0)[0]
    shutil.rmtree(files.cache_dir())
    np.testing.assert_array_equal(running.batch(0)[0], first)
    open_data(tmp_path / "corpus")
    for file in filter(lambda path: path.is_file(), files.cache_dir().rglob("*")):
        file.write_bytes(file.read_bytes()[:100])
    np.testing.assert_array_equal(training_batches(tmp_path / "corpus", sample_rate=RATE).batch(0)[0], first)


def test_an_unusable_cache_names_the_remedy(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("KERASEP_CACHE", str(tmp_path / "file"))
    with pytest.raises(DataError, match="KERASEP_CACHE"):
        training_batches(tone_corpus(tmp_path / "corpus"), sample_rate=RATE)


@pytest.mark.slow
def test_runs_that_fill_one_cache_at_once_agree(tmp_path):
    for number in range(60):
        write(tmp_path / "corpus" / f"speaker{number % 6}" / f"{number}.flac", hiss(seed=number))
    code = (
        "import sys, zlib, kerasep.data;"
        "print(zlib.crc32(kerasep.data.training_batches(sys.argv[1], sample_rate=16000).batch(0)[1]))"
    )
    options = {"stdout": subprocess.PIPE, "env": os.environ | {"KERASEP_CACHE": str(tmp_path / "cache")}}
    runs = [subprocess.Popen([sys.executable, "-c", code, tmp_path / "corpus"], **options) for _ in range(3)]
    assert len({run.communicate()[0] for run in runs}) == 1
    assert [run.returncode for run in runs] == [0, 0, 0]
    assert not list((tmp_path / "cache").rglob(f"{files.PARTIAL_PREFIX}*"))


@pytest.mark.parametrize("level", [1e-7, 1.0, 1e4])
def test_cached_audio_equals_the_file_at_any_level(tmp_path, level):
    signal = level * np.stack([hiss(seed=1), hiss(seed=2)], axis=1)
    store = AudioCache(16000, 2)
    window = store.read(store.clip(str(write(tmp_path / "a.wav", signal))), 1000, 16000)
    assert closeness(window[:15000], audio.resample(signal, RATE, 16000)[1000:]) > 80
    assert not window[15000:].any()


def test_a_long_recording_is_cached_in_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_IN_MEMORY", 2**18)
    monkeypatch.setattr(cache, "_BLOCK", 2**16)
    path = write(tmp_path / "long.wav", np.tile(hiss(), 1000), subtype="PCM_16")
    tracemalloc.start()
    clip = AudioCache(RATE, 1).clip(str(path))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert clip.samples == 1000 * RATE and peak < clip.samples


def test_librispeech_from_any_level(tmp_path, recordings):
    root = tmp_path / "download" / "LibriSpeech"
    parts = ["train-clean-100", "train-clean-100", "train-other-500", "dev-clean", "test-clean", "test-other"]
    readers = []
    for part, file in zip(parts, sorted((recordings / "speech" / "valid").glob("*/*.flac")), strict=False):
        reader, chapter, _ = file.stem.split("-")
        (root / part / reader / chapter).mkdir(parents=True)
        shutil.copy(file, root / part / reader / chapter)
        (root / part / reader / chapter / f"{reader}-{chapter}.trans.txt").write_text("WORDS")
        readers.append(reader)
    (root / "SPEAKERS.TXT").write_text("; readers")
    for path, split, expected in [
        (root.parent, "train", readers[:3]),
        (root, "valid", readers[3:4]),
        (root, "test", readers[4:]),
        (root, "test-other", readers[5:]),
        (root / "train-clean-100", "test", readers[:2]),
        (root / "dev-clean" / readers[3], None, readers[3:4]),
    ]:
        corpus = open_data(path, split=split)
        assert (list(corpus.speakers), corpus.skipped) == (sorted(expected), {})
    with pytest.raises(DataError, match="Did you mean 'dev-clean'"):
        open_data(root, split="dev-claen")


def test_names_that_only_look_like_a_layout(tmp_path):
    assert len(open_data(tone_corpus(tmp_path / "classes", {"train": 100, "rain": 200, "dog": 300})).speakers) == 3
    assert open_data(tone_corpus(tmp_path / "grid", {"s1": 100, "s2": 200})).speakers == ("s1", "s2")


def test_a_flat_folder_has_no_labels(tmp_path):
    assert training_batches(tone_corpus(tmp_path) / "ann", sample_rate=RATE).num_speakers == 0


def test_paths_that_are_no_data(tmp_path):
    (tmp_path / "speech").mkdir()
    for path, message in [
        (tmp_path / "speach", "Did you mean 'speech'"),
        (tmp_path / "speech", "no usable recordings"),
        (write(tmp_path / "a.wav", tone(100)), "one recording"),
        ("", "empty"),
    ]:
        with pytest.raises(DataError, match=message):
            open_data(path)


def test_much_lossy_audio_is_only_glanced_at_and_silence_is_still_found(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(screening, "_SLOW_LOSSY_SECONDS", 0)
    for name, signal in {
        "ann/late": np.pad(tone(400), (RATE, 0)),
        "bob/a": tone(700),
        "bob/mute": np.zeros(RATE),
    }.items():
        write(tmp_path / f"{name}.ogg", signal)
    assert main(["data", str(tmp_path), "--examples=0"]) == 0
    shown = capsys.readouterr().out
    assert "mute.ogg: is silent" in shown and "2 files were decoded only up to their first sound" in shown
