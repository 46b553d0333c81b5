"""Each layout as a miniature, made from real speech."""

import json

import numpy as np
import pytest

from kerasep import audio
from kerasep.data import Mixing, open_data, training_batches
from kerasep.errors import DataError, SettingError
from tests.data.miniatures import RATE, closeness, hiss, write

WSJ_NAME = "050a0501_1.7783_442o030z_-1.7783"
LIBRI_NAME = "19-198-0001_7447-91186-0000"
NOISE = 0.1 * hiss(0.5)


@pytest.fixture(scope="module")
def voices(recordings):
    paths = sorted((recordings / "speech" / "valid").glob("*/*.flac"))[:4]
    excerpts = np.stack([audio.resample(audio.read(path)[0][32000:40000, 0], 16000, RATE) for path in paths])
    return excerpts - excerpts.mean(axis=1, keepdims=True)


def put(leaf, name, rate=RATE, **signals):
    for folder, signal in signals.items():
        write(leaf / folder / f"{name}.wav", audio.resample(signal, RATE, rate), rate)


def conditions(first, second, suffix=""):
    signals = {"s1": first, "s2": second, "mix_clean": first + second}
    signals |= {"mix_both": first + second + NOISE, "mix_single": first + NOISE}
    return {name + suffix: signal for name, signal in signals.items()} | {"noise": NOISE}


def echo(signal):
    return signal + 0.5 * np.pad(signal, (40, 0))[:-40]


def check(data, mixture, sources, speakers):
    assert data[0].speakers == speakers
    for example in (data[0], data.window(0, 0, len(mixture))):
        np.testing.assert_allclose(example.mixture, mixture, atol=1e-6)
        np.testing.assert_allclose(example.sources, sources, atol=1e-6)


@pytest.mark.parametrize("count", [2, 3])
def test_wsj0_mix(tmp_path, voices, count):
    name = WSJ_NAME + "_22ga010b_0" * (count - 2)
    for level, split in enumerate(("tr", "cv", "tt"), 1):
        for mode, samples in (("min", 3000), ("max", 4000)):
            for folder, rate in (("wav8k", 8000), ("wav16k", 16000)):
                sources = {f"s{n + 1}": level * voices[n, :samples] for n in range(count)}
                put(
                    tmp_path / f"{count}speakers" / folder / mode / split,
                    name,
                    rate,
                    mix=sum(sources.values()),
                    **sources,
                )
    speakers = ("050", "442", "22g")[:count]
    for level, split in enumerate(("train", "valid", "tt"), 1):
        sources = level * voices[:count, :3000]
        check(open_data(tmp_path, split=split), sources.sum(axis=0), sources, speakers)
    check(open_data(tmp_path, mode="max"), voices[:count].sum(axis=0), voices[:count], speakers)
    assert "wav16k" in open_data(tmp_path, sample_rate=16000).items[0].mixture.path
    for task in ("noisy", "reverb"):
        with pytest.raises(DataError, match=f"for the task '{task}'"):
            open_data(tmp_path, task=task)


def test_wham(tmp_path, voices):
    put(tmp_path / "wav8k" / "min" / "tt", WSJ_NAME, **conditions(*voices[:2]))
    check(open_data(tmp_path, split="test"), voices[:2].sum(axis=0), voices[:2], ("050", "442"))
    check(open_data(tmp_path, task="noisy"), voices[:2].sum(axis=0) + NOISE, voices[:2], ("050", "442"))
    check(open_data(tmp_path, task="noisy", num_sources=1), voices[0] + NOISE, voices[:1], ("050",))
    with pytest.raises(DataError, match="no split 'train', only tt"):
        open_data(tmp_path, split="train")
    with pytest.raises(DataError, match="no folder max"):
        open_data(tmp_path, mode="max")


@pytest.mark.parametrize("task", ["clean", "noisy", "reverb", "noisy_reverb"])
def test_whamr_has_dry_targets_also_when_remixed(tmp_path, voices, task):
    signals = conditions(*voices[:2], "_anechoic") | conditions(echo(voices[0]), echo(voices[1]), "_reverb")
    put(tmp_path / "wav8k" / "min" / "tr", WSJ_NAME, **signals)
    room = echo if "reverb" in task else np.asarray
    mixture = room(voices[:2].sum(axis=0)) + NOISE * ("noisy" in task)
    check(open_data(tmp_path, task=task), mixture, voices[:2], ("050", "442"))

    options = {"sample_rate": RATE, "seconds": 0.25, "task": task}
    remixed = training_batches(tmp_path, mixing=Mixing(remix=True, noise_snr_db=(15, 15)), **options)
    for mixture, sources, _ in zip(*remixed.batch(0), strict=True):
        found = closeness(room(sources.sum(axis=0))[40:], mixture[40:])
        assert 14 < found < 20 if "noisy" in task else found > 50
    if "reverb" in task:
        with pytest.raises(SettingError, match="remix"):
            training_batches(tmp_path, mixing=Mixing(time_shift=0.1), **options)


def test_librimix_that_was_moved(tmp_path, voices):
    root = tmp_path / "storage" / "Libri2Mix" / "wav8k" / "min"
    for split in ("train-100", "train-360", "dev", "test"):
        put(root / split, LIBRI_NAME, **conditions(*voices[:2]))
    put(
        tmp_path / "storage" / "Libri3Mix" / "wav8k" / "min" / "dev", "a", mix_clean=NOISE, s1=NOISE, s2=NOISE, s3=NOISE
    )
    stale = [f"/old/home/Libri2Mix/wav8k/min/dev/{name}/{LIBRI_NAME}.wav" for name in ("mix_both", "s1", "s2", "noise")]
    table = root / "metadata" / "mixture_dev_mix_both.csv"
    table.parent.mkdir()
    table.write_text(
        f"mixture_ID,mixture_path,source_1_path,source_2_path,noise_path,length\n{LIBRI_NAME},{','.join(stale)},4000\n"
    )
    for path in (table, root / "dev", root, tmp_path / "storage"):
        data = open_data(path, split="valid", task="noisy", num_sources=2)
        check(data, voices[:2].sum(axis=0) + NOISE, voices[:2], ("19", "7447"))
    assert len(set(open_data(root, split="train").names)) == 2
    assert len(open_data(root, split="train-360")) == 1
    with pytest.raises(DataError, match="several sets: Libri2Mix, Libri3Mix"):
        open_data(tmp_path / "storage")


def test_sparse_librimix(tmp_path, voices):
    sources = voices[:2] * (np.arange(4000) // 2000 == [[0], [1]])
    mixture = sources.sum(axis=0)
    for overlap in ("0", "0.2"):
        leaf = tmp_path / "out" / f"sparse_2_{overlap}" / "wav8000"
        put(
            leaf, "mix_0000001", s1=sources[0], s2=sources[1], mix_clean=mixture, mix_noisy=mixture + NOISE, noise=NOISE
        )
    check(open_data(leaf.parent, task="noisy"), mixture + NOISE, sources, None)
    listed = tmp_path / "metadata" / "sparse_2_0.2" / "metadata.json"
    listed.parent.mkdir(parents=True)
    listed.write_text(json.dumps([{"mixture_name": "mix_0000001", "s1": [{"spk_id": "61"}], "s2": [{"spk_id": 121}]}]))
    check(open_data(leaf.parent), mixture, sources, ("61", "121"))
    with pytest.raises(DataError, match="several sets"):
        open_data(tmp_path / "out", num_sources=2)


def test_recorded_mixtures_stay_as_recorded_and_broken_items_are_named(tmp_path, voices):
    recorded = echo(voices[0]) + 0.7 * voices[1]
    for name in ("a", "corrupt", "lacking", "short"):
        put(tmp_path, name, mix=recorded, s1=voices[0], s2=voices[1][:-3])
    (tmp_path / "s1" / "corrupt.wav").write_text("damaged")
    (tmp_path / "s2" / "lacking.wav").unlink()
    put(tmp_path, "short", s1=voices[0][:1000])
    data = open_data(tmp_path)
    check(data, recorded, [voices[0], np.pad(voices[1][:-3], (0, 3))], None)
    assert len(data) == 1
    assert sorted(path.rpartition("/")[2] for path in data.skipped) == ["corrupt.wav", "lacking.wav", "short.wav"]


def test_fuss(tmp_path, voices):
    for version, change in (("ssdata", np.asarray), ("ssdata_reverb", echo)):
        for split in ("train", "validation", "eval"):
            lines = []
            for count in (1, 4) if split == "train" else (2,):
                names = [
                    f"{split}/example{count}.wav",
                    *(f"{split}/example{count}_sources/{n}.wav" for n in range(count)),
                ]
                for name, signal in zip(names, [voices[:count].sum(axis=0), *voices], strict=False):
                    write(tmp_path / version / name, change(signal))
                lines.append("\t".join(names))
            (tmp_path / version / f"{split}_example_list.txt").write_text("\r\n".join(lines) + "\n")
    check(open_data(tmp_path / "ssdata", split="train"), voices[0], voices * [[1], [0], [0], [0]], None)
    for path in (tmp_path, tmp_path / "ssdata" / "eval", tmp_path / "ssdata" / "eval_example_list.txt"):
        check(open_data(path, split="test", num_sources=4), voices[:2].sum(axis=0), voices * [[1], [1], [0], [0]], None)
    reverberant = open_data(tmp_path, split="valid", task="reverb")
    check(reverberant, echo(voices[:2].sum(axis=0)), [echo(voices[0]), echo(voices[1])], None)
    assert list(open_data(tmp_path, num_sources=2).skipped.values()) == ["has 4 sources, and the model 2."]


def test_a_large_librimix_takes_its_speakers_from_its_splits_recipe(tmp_path):
    root, recipes = tmp_path / "sets" / "Libri5Mix", tmp_path / "LibriMix" / "metadata" / "Libri5Mix"
    put(root / "wav8k" / "min" / "train-360", "0", mix_clean=NOISE, **{f"s{n}": NOISE for n in range(1, 6)})
    recipes.mkdir(parents=True)
    header = "mixture_ID," + ",".join(f"source_{n}_path" for n in range(1, 6))
    for split, first in (("train-clean-360", 10), ("train-clean-100", 20), ("dev-clean", 30)):
        paths = ",".join(f"{split}/{n}/7/{n}-7-0001.flac" for n in range(first, first + 5))
        (recipes / f"libri5mix_{split}.csv").write_text(f"{header}\n0,{paths}\n")
    speakers = ("10", "11", "12", "13", "14")
    assert open_data(root)[0].speakers is None
    assert open_data(root, data_root=tmp_path / "LibriMix")[0].speakers == speakers
    recipes.rename(root / "metadata")
    assert open_data(root)[0].speakers == speakers


def test_realtalklibri(tmp_path):
    first, second, mixture = (hiss(0.5, seed) for seed in range(3))
    for session in (2, 7):
        folder = tmp_path / "RTL" / f"extracted_{session}" / "libri" / "a"
        for name, signal in {"701_x": first, "701_y": second, "701_mixed": mixture, "70_mixed": mixture}.items():
            write(folder / f"{session}_{name}.wav", signal)
    data = open_data(tmp_path, split="test")
    check(data, mixture, [first, second], None)
    assert list(data.names) == ["extracted_7_a_7_701"]
    assert [reason for reason in data.skipped.values() if "0 source" not in reason] == []
    assert len(data.skipped) == 1
    assert list(open_data(tmp_path / "RTL", split="train").names) == ["extracted_2_a_2_701"]
    assert len(open_data(tmp_path / "RTL" / "extracted_7", split="train")) == 1
    with pytest.raises(DataError, match="task 'noisy'"):
        open_data(tmp_path, task="noisy")
    with pytest.raises(DataError, match="no split 'valid'"):
        open_data(tmp_path, split="valid")


@pytest.mark.parametrize("task", ["clean", "noisy", "noisy_reverb"])
@pytest.mark.parametrize("absent", [(), ("mix_single",)])
def test_a_denoiser_gets_one_talker_and_the_noise(tmp_path, voices, task, absent):
    signals = conditions(*voices[:2], "_anechoic") | conditions(echo(voices[0]), echo(voices[1]), "_reverb")
    put(tmp_path / "wav8k" / "min" / "tr", WSJ_NAME, **{k: v for k, v in signals.items() if not k.startswith(absent)})
    room, truth = echo if "reverb" in task else np.asarray, {"speech": voices[0], "noise": NOISE}
    for names in (("speech", "noise"), ("noise", "speech"), ("speech",)):
        options = {"task": task, "source_names": names, "num_sources": len(names)}
        sources = [truth[name] for name in names]
        check(open_data(tmp_path, **options), room(voices[0]) + NOISE, sources, None)
        trained = training_batches(tmp_path, sample_rate=RATE, seconds=0.5, **options).batch(0)[1][0]
        np.testing.assert_allclose(trained, sources, atol=1e-6)
        remixed = training_batches(tmp_path, sample_rate=RATE, seconds=0.5, remix=True, **options).batch(0)[1][0]
        assert all(np.corrcoef(one, source)[0, 1] > 0.99 for one, source in zip(remixed, sources, strict=True))


@pytest.mark.parametrize("names", [("speech", "noise"), ("vocals", "accompaniment")])
@pytest.mark.parametrize(("leaf", "name"), [("tt", WSJ_NAME), ("tt", LIBRI_NAME), ("wav8k/min/tt", "0")])
def test_two_talkers_do_not_pass_for_named_sources(tmp_path, voices, names, leaf, name):
    put(tmp_path / leaf, name, mix=voices[:2].sum(axis=0), s1=voices[0], s2=voices[1])
    with pytest.raises(DataError, match="in no fixed order"):
        open_data(tmp_path, source_names=names)


def test_a_users_own_numbered_folders_serve_named_sources_in_their_order(tmp_path, voices):
    put(tmp_path, "a", mix=voices[0] + NOISE, s1=voices[0], s2=NOISE)
    check(open_data(tmp_path, source_names=("speech", "noise")), voices[0] + NOISE, [voices[0], NOISE], None)
