import gzip
import json
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kerasep import audio
from kerasep.__main__ import main
from kerasep.data import Mixing, examples, open_data, training_batches
from kerasep.data.mixing.cache import AudioCache
from kerasep.data.readers import corpus, finding, tables
from kerasep.data.readers.index import Excerpt
from kerasep.errors import DataError
from tests.data.miniatures import RATE, closeness, hiss, pitch, tone, write
from tests.data.readers.make_lhotse_cuts import ramps

HERTZ = {"ann": 400, "bob": 700, "0": 1200}
SPANS = [("ann", 0.0, 1.0), ("bob", 1.0, 2.5), ("0", 2.5, 3.0)]


def lines(rows):
    return "".join(f"{json.dumps(row) if isinstance(row, dict) else row}\n" for row in rows)


CSV = lines(["path,speaker,start,end", *(f"audio/talk.wav,{s},{a},{b}" for s, a, b in SPANS)])
NEMO = [{"audio_filepath": "audio/talk.wav", "offset": a, "duration": b - a, "label": s} for s, a, b in SPANS]
MANIFESTS = {
    "csv": {"list.csv": CSV},
    "spreadsheet": {"list.csv": "\ufeff" + CSV.title().replace(",", ";").replace(".5", ",5").replace(".0", "").lower()},
    "gzipped": {"list.csv.gz": CSV},
    "json lines": {
        "list.jsonl": lines(
            {"path": "audio/talk.wav", "speaker": {"0": 0}.get(s, s), "start": a, "end": b} for s, a, b in SPANS
        )
    },
    "nemo": {"train.json": lines(NEMO)},
    "json list": {"train.json": json.dumps(NEMO, indent=1)},
    "moved": {"list.csv": CSV.replace("audio/", "D:\\old\\audio\\")},
    "kaldi": {
        "data/train/wav.scp": "talk  audio/talk.wav\n",
        "data/train/segments": lines(f"u{s} talk {a} {-1 if b == 3 else b}" for s, a, b in SPANS),
        "data/train/utt2spk": lines(f"u{s}\t{s}" for s in HERTZ),
    },
}


@pytest.fixture
def talk(tmp_path):
    write(tmp_path / "audio" / "talk.wav", np.concatenate([tone(HERTZ[s], b - a) for s, a, b in SPANS]))
    return tmp_path


def save(folder, texts):
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    return folder / next(iter(texts))


def heard(path, **options):
    batches = training_batches(path, sample_rate=RATE, seconds=0.4, batch_size=16, **options)
    _, sources, labels = batches.batch(0)
    return {(batches.speakers[n], pitch(one)) for one, n in zip(sources.reshape(32, -1), labels.ravel(), strict=True)}


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("kind", MANIFESTS)
def test_each_speaker_is_heard_in_their_own_stretch_alone(talk, monkeypatch, kind, long):
    if long:
        monkeypatch.setattr(corpus, "_OPENED_ROWS", 0)
        monkeypatch.setattr(tables, "_PIECE_LINES", 2)
    assert heard(save(talk, MANIFESTS[kind]), mixing=Mixing(duration_exponent=0.1)) == set(HERTZ.items())


def test_a_kaldi_folder_or_its_root_serves_too(talk):
    save(talk, MANIFESTS["kaldi"] | {"data/dev/wav.scp": "a audio/talk.wav", "data/dev/utt2spk": "a a"})
    assert heard(talk / "data") == heard(talk / "data" / "train") == set(HERTZ.items())
    assert not open_data(talk / "data", split="valid").labelled


@pytest.mark.parametrize("form", ["csv", "jsonl", "one for all splits"])
def test_a_hugging_face_folder_has_its_speakers(tmp_path, form):
    for split, speakers in (("train", ["ann", "bob"]), ("test", ["0"])):
        rows = [{"file_name": f"{number}.wav", "speaker_id": name} for number, name in enumerate(speakers)]
        for row in rows:
            write(tmp_path / split / row["file_name"], tone(HERTZ[row["speaker_id"]]))
        cells = [f'{row["file_name"]},"Well, so\nit goes.",{row["speaker_id"]}' for row in rows]
        if form == "one for all splits":
            with (tmp_path / "metadata.csv").open("a") as file:
                file.write(lines(["file_name,text,speaker_id", *(f"{split}/{row}" for row in cells)]))
        else:
            text = lines(rows if form == "jsonl" else ["file_name,text,speaker_id", *cells])
            save(tmp_path, {f"{split}/metadata.{form}": text})
    assert heard(tmp_path) == {("ann", 400), ("bob", 700)}
    assert open_data(tmp_path, split="test").speakers == ("0",)


def test_metadata_without_speakers_leaves_them_to_the_folders(tmp_path):
    for name in ("ann", "bob"):
        write(tmp_path / name / "a.wav", tone(HERTZ[name]))
    save(tmp_path, {"metadata.csv": "file_name,label\nann/a.wav,glad\nbob/a.wav,glad\n"})
    assert open_data(tmp_path).speakers == ("ann", "bob")


def test_lhotses_own_cuts_give_the_samples_that_lhotse_loads(tmp_path):
    ramps(tmp_path)
    path = shutil.copy(Path(__file__).with_name("lhotse_cuts.jsonl.gz"), tmp_path)
    cuts = [json.loads(line) for line in gzip.decompress(Path(path).read_bytes()).splitlines()][:3]
    loaded = {span["speaker"]: span["custom"] for cut in cuts for span in cut["supervisions"]}
    found, cache = open_data(path), AudioCache(RATE, 1)
    assert found.speakers == ("ann", "bob", "eve")
    for speaker, (recording,) in found.recordings.items():
        clip = cache.clip(recording.path, recording.excerpt)
        assert clip.samples == loaded[speaker]["samples"]
        assert cache.read(clip, 0, 1).item() == pytest.approx(loaded[speaker]["first"], abs=1.5e-5)
    assert {why.split()[-1] for why in found.skipped.values()} == {"speaker.", "original.", "recording."}


@settings(max_examples=15)
@given(start=st.integers(0, 70000), length=st.integers(800, 70000), suffix=st.sampled_from(["wav", "flac", "ogg"]))
def test_an_excerpt_is_a_slice_of_the_whole(tmp_path_factory, start, length, suffix):
    path = write(tmp_path_factory.mktemp("excerpt") / f"a.{suffix}", np.stack([hiss(9, 1), hiss(9, 2)], axis=1))
    cache, expected = AudioCache(RATE, 1), audio.read(path)[0][start : start + length, 1:]
    clip = cache.clip(str(path), Excerpt(start / RATE, (start + length) / RATE, 1))
    assert closeness(cache.read(clip, 0, clip.samples), expected) > 70


def test_rows_that_cannot_be_used_are_named(talk, capsys):
    rows = ["audio/gone.wav,cy,,", "audio/talk.wav,,0,1", "audio/talk.wav,cy,16000,32000", "audio/talk.wav,cy,1,1.01"]
    path = save(talk, {"list.csv": CSV + lines([*rows, "audio/talk.wav,di,n/a,2", "audio/talk.wav,ＡＮＮ,0,1"])})
    assert main(["data", str(path), f"--output_dir={talk / 'examples'}"]) == 0
    shown = capsys.readouterr().out
    for words in (
        "3 (0, ann, bob)",
        "gone.wav: cannot be read",
        "line 6: has no speaker",
        "in seconds",
        "line 8: is short",
        "line 9: has an end and no start",
    ):
        assert words in shown


def test_a_manifest_serves_as_one_named_source_or_as_noise(talk):
    path, hum = save(talk, MANIFESTS["csv"]), save(talk, {"hum.csv": "path,class\naudio/hum.wav,hum\n"})
    write(talk / "audio" / "hum.wav", tone(100))
    found = heard(path, source_names=("speech", "noise"), mixing=Mixing(roles={"noise": str(hum)}))
    assert found == {("noise/hum", 100), *((f"speech/{name}", hertz) for name, hertz in HERTZ.items())}


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({"wav.scp": "a audio/talk.wav\nb touch ran |\n"}, "line 2: gives a command.*never runs one"),
        ({"spk1.scp": "a touch ran|\n", "wav.scp": "a audio/talk.wav"}, "line 1: gives a command"),
        ({"wav.scp": "a raw.1.ark:12\n"}, "Kaldi archive"),
        ({"wav.scp": "a audio/talk.wav", "segments": "u b 0 1"}, "segments, line 1"),
        ({"train.tfrecord-00000-of-00002": "x"}, "a TFRecord file, a format that kerasep does not read"),
        ({"shard.tar.gz": "x"}, "an archive"),
        ({"shard.gz": "\0\0\0\0"}, "binary data"),
        ({"list.jsonl": lines([NEMO[0], "{oops"])}, "line 2: is not JSON"),
        ({"list.jsonl": lines([{"text": "hello"}])}, 'line 1: .*not like {"path"'),
        ({"list.jsonl": lines([{"id": "a", "recording_id": "a"}])}, "Give cuts"),
        ({"list.csv": CSV.replace("1.0,2.5", "2.5,1.0")}, "runs from 2.5 to 1.0 s"),
        ({"list.csv": CSV.replace("2.5,3.0", "soon,3.0")}, "line 4: 'soon' is not a number"),
        ({"list.csv": CSV.replace("start,end", "start_ms,end_ms")}, "in seconds"),
        ({"list.csv": CSV.replace("talk", "other")}, "cannot find audio/other.wav.*--data_root"),
        ({"list.csv": "path,speaker\n"}, "lists no usable recordings"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(talk, monkeypatch, texts, message):
    monkeypatch.chdir(talk)
    with pytest.raises(DataError, match=message):
        open_data(save(talk, texts))
    assert not (talk / "ran").exists()


def test_a_long_manifest_is_kept_small_and_its_files_are_left_alone(talk, monkeypatch):
    rows = (f"audio/talk.wav,speaker{n % 50},{n % 20 / 10},3" for n in range(6000))
    path, looked = save(talk, {"list.csv": lines(["path,speaker,start,end", *rows])}), []
    monkeypatch.setattr(finding.Finder, "find", lambda self, name: looked.append(name) or str(talk / name))
    tracemalloc.start()
    found = open_data(path)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert found.count == 6000 and kept < 200 * found.count and len(looked) < 30


@pytest.fixture
def signals(tmp_path):
    first, second, noise = (hiss(0.5, seed) for seed in range(3))
    held = {"s1": first, "s2": second, "noise": noise, "mix_clean": first + second, "mix_both": first + second + noise}
    held["mix_single"] = first + noise
    for name, signal in held.items():
        write(tmp_path / "wav" / name / "a.wav", signal)
    return held


def lists_of(toolkit, mixture):
    if toolkit == "speechbrain":
        columns = {"mix": mixture, "s1": "s1", "s2": "s2", "noise": "noise"}
        header = "ID,duration," + ",".join(f"{name}_wav,{name}_wav_format,{name}_wav_opts" for name in columns)
        return {
            "set.csv": lines([header, "0,1.0," + ",".join(f"$data_root/wav/{f}/a.wav,wav," for f in columns.values())])
        }
    if toolkit == "asteroid":
        names = ("s1", "s2", "noise", "mix_clean", "mix_both", "mix_single")
        return {f"data/tt/{name}.json": json.dumps([[f"/old/wav/{name}/a.wav", 4000]], indent=4) for name in names}
    names = {"spk1": "s1", "spk2": "s2", "noise1": "noise", "wav": mixture}
    return {f"data/test/{name}.scp": f"u1 wav/{folder}/a.wav\n" for name, folder in names.items()}


@pytest.mark.parametrize(("task", "mixture"), [("clean", "mix_clean"), ("noisy", "mix_both")])
@pytest.mark.parametrize("toolkit", ["speechbrain", "asteroid", "espnet"])
def test_lists_of_mixtures(tmp_path, signals, toolkit, task, mixture):
    path = save(tmp_path, lists_of(toolkit, mixture))
    for given_path in [path] if toolkit == "speechbrain" else [path, path.parent, tmp_path / "data"]:
        for names, expected in ((None, (mixture, "s1", "s2")), (("speech", "noise"), ("mix_single", "s1", "noise"))):
            (example,) = open_data(given_path, split="test", task=task, source_names=names)
            np.testing.assert_allclose([example.mixture, *example.sources], [signals[n] for n in expected], atol=1e-6)


def test_one_listed_source_makes_pairs_for_a_denoiser(tmp_path, signals):
    path = save(tmp_path, {"data/wav.scp": "u wav/mix_single/a.wav", "data/spk1.scp": "u wav/s1/a.wav"})
    (example,) = open_data(path, source_names=("speech", "noise"))
    np.testing.assert_allclose(example.sources, [signals["s1"], signals["noise"]], atol=1e-6)


def test_a_model_with_more_outputs_is_validated_on_silent_sources(tmp_path, signals):
    for given_set in (tmp_path / "wav", open_data(tmp_path / "wav")):
        (example,) = examples(given_set, sample_rate=RATE, num_sources=4)
        np.testing.assert_array_equal(example.sources, [signals["s1"], signals["s2"], *np.zeros((2, 4000))])
    with pytest.raises(DataError, match="has 2 sources in a mixture, and the model has 1"):
        examples(tmp_path / "wav", sample_rate=RATE, num_sources=1)
