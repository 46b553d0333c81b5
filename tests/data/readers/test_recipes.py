import csv
import os
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from kerasep.data import Mixing, examples, open_data, training_batches
from kerasep.errors import DataError
from tests.data.miniatures import RATE, closeness, hiss, write

RECIPE = (
    "mixture_ID,source_1_path,source_1_gain,source_2_path,source_2_gain,noise_path,noise_gain\n"
    "one,speech/zoë/a.wav,0.5,speech/bob/b.wav,1.25,noise/n.wav,0.125\n"
    "two,speech/bob/b.wav,2,speech/zoë/a.wav,2.5e-1,noise/n.wav,1\n"
)
A, B, NOISE = hiss(1, seed=1), hiss(0.5, seed=2), hiss(0.2, seed=3)


@pytest.fixture
def recipe(tmp_path):
    write(tmp_path / "speech" / "zoë" / "a.wav", A)
    write(tmp_path / "speech" / "bob" / "b.wav", B)
    write(tmp_path / "noise" / "n.wav", np.stack([NOISE, -NOISE], axis=1))
    (tmp_path / "lists").mkdir()
    (tmp_path / "lists" / "recipe.csv").write_text(RECIPE, encoding="utf-8")
    return tmp_path / "lists" / "recipe.csv"


@pytest.mark.parametrize("name", ["speech2-valid", "speech3-valid"])
def test_real_recipes_equal_their_definition(recordings, name):
    path = recordings / "mixtures" / f"{name}.csv"
    rows = list(csv.DictReader(path.read_text().splitlines()))
    data, row = open_data(path, task="noisy"), rows[1]
    parts = [f"source_{number + 1}" for number in range(data.num_sources)]
    *sources, noise = (
        float(row[f"{p}_gain"]) * soundfile.read(recordings / row[f"{p}_path"])[0] for p in [*parts, "noise"]
    )
    sources = np.stack([source[: min(map(len, sources))] for source in sources])
    assert (len(data), data[1].name) == (len(rows), row["mixture_ID"])
    assert data[1].speakers == tuple(row[f"{part}_path"].split("/")[2] for part in parts)
    np.testing.assert_allclose(data[1].sources, sources, atol=1e-6)
    np.testing.assert_allclose(data[1].mixture, sources.sum(axis=0) + np.resize(noise, sources.shape[1]), atol=1e-6)
    assert closeness(data.window(1, 150000, 8000).mixture, data[1].mixture[150000:158000]) > 65


def test_modes_rates_and_repeated_noise(recipe):
    longest = open_data(recipe, mode="max", task="noisy")[0]
    np.testing.assert_allclose(longest.sources, [0.5 * A, 1.25 * np.pad(B, (0, 4000))], atol=1e-6)
    np.testing.assert_allclose(longest.mixture - longest.sources.sum(axis=0), 0.125 * np.resize(NOISE, 8000), atol=1e-6)
    some = examples(recipe, sample_rate=2 * RATE, num_sources=2, channels=2, count=1)
    assert (len(some), some[0].sources.shape, some[0].sample_rate) == (1, (2, 8000, 2), 16000)


def test_remixing_draws_new_gains_from_the_same_speakers(recipe):
    batches = training_batches(recipe, sample_rate=RATE, seconds=0.25, task="noisy", mixing=Mixing(remix=True))
    mixtures, sources, labels = batches.batch(0)
    assert batches.speakers == ("bob", "zoë") and np.all(labels.sum(axis=1) == 1)
    assert len(set(np.round(sources[:, 0].std(-1) / sources[:, 1].std(-1), 3))) == 8
    assert 0 < closeness(sources.sum(axis=1), mixtures) < 15


def test_paths_under_several_roots(recipe, tmp_path):
    roots = [tmp_path / "a", tmp_path / "b"]
    for root, name in zip(roots, ("speech", "noise"), strict=True):
        root.mkdir()
        (tmp_path / name).rename(root / name)
    assert len(open_data(recipe, task="noisy", data_root=roots)) == len(open_data(recipe, data_root=roots[0])) == 2
    with pytest.raises(DataError, match=r"line 2: cannot find noise/n\.wav.*--data_root"):
        open_data(recipe, task="noisy", data_root=roots[:1])


def semicolons(text):
    return text.replace(",", ";").replace(".", ",").replace(",wav", ".wav")


@pytest.mark.parametrize(
    "saved",
    [
        RECIPE.encode("utf-8-sig"),
        RECIPE.replace(",", "\t").encode("utf-16"),
        RECIPE.replace("\n", "\r\n").replace("/", "\\").encode(),
        semicolons(RECIPE).encode(),
        ("sep=;\n" + semicolons(RECIPE) + ";;;;;;\n").encode(),
        RECIPE.replace("source_", "Source ").replace("path", "PATH").encode(),
        ("My mixtures, May,,\n\n" + RECIPE.replace("\n", ",\n\n,,,\n")).encode(),
        RECIPE.replace(",", " , ").replace("ë", "e\u0308").encode(),
        "".join('"' + line.replace(",", '","') + '"\n' for line in RECIPE.splitlines()).encode(),
        f"```csv\n{RECIPE}```\n".encode(),
        RECIPE.replace("\none,", "\n-,-,-,-,-,-,-\none,").replace("0.5", "０．５").encode(),
        RECIPE.replace("speech/", "C:\\Users\\me\\speech\\").encode(),
    ],
    ids="bom utf16 windows semicolons sep case title spaces quotes fence units moved".split(),  # noqa: SIM905
)
def test_a_spreadsheets_csv_reads_like_a_clean_one(recipe, saved):
    clean = list(open_data(recipe, task="noisy"))
    recipe.write_bytes(saved)
    for example, expected in zip(open_data(recipe, task="noisy"), clean, strict=True):
        assert (example.name, example.speakers) == (expected.name, expected.speakers)
        np.testing.assert_array_equal(example.mixture, expected.mixture)


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (RECIPE.encode("cp1252"), "line 2: is not UTF-8"),
        (RECIPE.replace("0.5", "0,5").encode(), "line 2: has 8 cells under 7 columns"),
        (semicolons(RECIPE).replace("1,25", "1.250").encode(), "decimal point on line 2 and a decimal comma"),
        (RECIPE.replace("0.5", "nan").encode(), "line 2: source_1_gain is 'nan'"),
        (RECIPE.replace("0.5", "#DIV/0!").encode(), "line 2: source_1_gain is '#DIV/0!', a spreadsheet's error"),
        (RECIPE.replace("0.5", "").encode(), "line 2: source_1_gain is empty"),
        (RECIPE.replace("0.5", "1e300").encode(), "line 2: source_1_gain is '1e300'"),
        (RECIPE.replace("source_2_gain", "gain").encode(), "no source_2_gain"),
        (RECIPE.replace("source_2_path", "path").encode(), "no column source_2_path"),
        (RECIPE.replace("source_2", "source_3").encode(), "no column source_2_path"),
        (RECIPE.splitlines()[0].encode(), "lists no mixtures"),
        (b"a,b\n1,2\n", "is no LibriMix CSV"),
    ],
)
def test_an_ambiguous_csv_names_the_cause(recipe, saved, message):
    recipe.write_bytes(saved)
    with pytest.raises(DataError, match=message):
        open_data(recipe)


def test_names_in_other_scripts_are_found_under_an_ascii_locale(recipe):
    code = "import sys, kerasep; assert kerasep.data.open_data(sys.argv[1])[0].mixture.any()"
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    subprocess.run([sys.executable, "-c", code, recipe], env=os.environ | locale, check=True)


def test_training_passes_over_a_damaged_file(recipe, tmp_path):
    (tmp_path / "speech" / "bob" / "bad.wav").write_text("damaged")
    recipe.write_text(RECIPE + "three,speech/bob/bad.wav,1,speech/zoë/a.wav,1,noise/n.wav,1\n", encoding="utf-8")
    assert training_batches(recipe, sample_rate=RATE, seconds=0.25).batch(0)[1].any(axis=-1).all()


@pytest.mark.parametrize("noise_samples", [4500, 7000, 8200, 19990])
@pytest.mark.parametrize("mode", ["min", "max"])
def test_a_short_noise_is_crossfaded_as_librimix_does(recipe, tmp_path, noise_samples, mode):
    write(tmp_path / "speech" / "zoë" / "a.wav", hiss(2.5, seed=1))
    write(tmp_path / "speech" / "bob" / "b.wav", hiss(2.4, seed=2))
    noise = expected = hiss(3, seed=3)[:noise_samples]
    write(tmp_path / "noise" / "n.wav", noise)
    rise = np.hanning(RATE + 1)[:4001]
    while len(expected) < 20000:
        seam = expected[-4001:] * rise[::-1] + noise[:4001] * rise
        expected = np.concatenate([expected[:-4001], seam, noise[4001:]])
    data = open_data(recipe, task="noisy", mode=mode)
    for example in (data[1], data.window(1, 0, data.samples(1))):
        found = example.mixture - example.sources.sum(axis=0)
        np.testing.assert_allclose(found, expected[: len(found)], atol=1e-6)


def test_a_lossy_noise_is_repeated_without_a_fade(recordings):
    data = open_data(recordings / "mixtures" / "speech2-test.csv", task="noisy")
    index = next(n for n, item in enumerate(data.items) if data.header(item.noise).samples < data.samples(n))
    (path, gain), example = data.items[index].noise, data[index]
    expected = gain * np.resize(soundfile.read(path)[0], len(example.mixture))
    np.testing.assert_allclose(example.mixture - example.sources.sum(axis=0), expected, atol=1e-4)


def test_a_denoiser_gets_the_first_talker_in_the_noise(recipe):
    names, truth = ("speech", "noise"), np.stack([0.5 * A[:4000], 0.125 * np.resize(NOISE, 4000)])
    for data in (recipe, open_data(recipe, task="noisy")):
        example = open_data(data, source_names=names)[0]
        np.testing.assert_allclose([example.mixture, *example.sources], [truth.sum(axis=0), *truth], atol=1e-6)


def test_columns_have_roles_only_if_they_share_no_speaker(recipe):
    lines = [line.rsplit(",", 2)[0] for line in RECIPE.splitlines()]
    recipe.write_text("\n".join(lines), encoding="utf-8")
    with pytest.raises(DataError, match="in no fixed order"):
        open_data(recipe, source_names=("speech", "noise"))
    recipe.write_text("\n".join(lines[:2]).replace("speech/bob/b", "noise/n"), encoding="utf-8")
    assert open_data(recipe, source_names=("speech", "noise")).source_names == ("speech", "noise")
