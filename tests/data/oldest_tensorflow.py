"""Checks for TensorFlow 2.16 with tensorflow-io. test_tfio.py runs them in the environment of tools/setup_tfio."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.signal
import tensorflow as tf

import kerasep
from kerasep import audio, losses, models
from kerasep.data import Mixing, dynamic_mixtures, tfio, training_batches
from kerasep.data.mixing import cache
from tests.data.miniatures import RATE, closeness, hiss, tone, tone_corpus, write
from tests.tiny import tiny_model


@pytest.fixture(autouse=True)
def private_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("KERASEP_CACHE", str(tmp_path_factory.mktemp("cache")))


def in_dataset(paths, rate, **parallel):
    dataset = tf.data.Dataset.from_tensor_slices([str(path) for path in paths])
    return dataset.map(lambda path: tfio.decode(path, rate), **parallel).as_numpy_iterator()


def test_this_is_the_oldest_version():
    assert tf.__version__.startswith("2.16.")


def test_decoding_equals_the_default_reader(tmp_path):
    forms = [
        ("wav", "PCM_U8"),
        ("wav", "PCM_16"),
        ("wav", "PCM_24"),
        ("wav", "FLOAT"),
        ("flac", "PCM_16"),
        ("flac", "PCM_24"),
    ]
    stereo = np.stack([hiss(seed=1), hiss(seed=2)], axis=1)
    paths = [write(tmp_path / f"{subtype}.{suffix}", stereo, subtype=subtype) for suffix, subtype in forms]
    for path, signal in zip(paths, in_dataset(paths, RATE), strict=True):
        np.testing.assert_allclose(signal, audio.read(path)[0], atol=1e-7, err_msg=path.name)


@pytest.mark.parametrize("target", [8000, 16000])
def test_resampling_equals_the_default_reader_within_the_band(tmp_path, target):
    paths = []
    for rate in (8000, 11025, 16000, 22050, 44100, 48000):
        band = scipy.signal.butter(12, 2500, fs=rate, output="sos")
        signal = scipy.signal.sosfilt(band, np.stack([hiss(seed=1), hiss(seed=2)])).T * np.hanning(RATE)[:, None]
        paths.append(write(tmp_path / f"{rate}.wav", signal, rate))
    for path, signal in zip(paths, in_dataset(paths, target), strict=True):
        expected = audio.resample(*audio.read(path), target)
        assert signal.shape == expected.shape
        assert closeness(signal, expected) > 50, path.name


def test_files_that_are_decoded_at_once_stay_apart(tmp_path):
    paths = [str(write(tmp_path / f"{seed}.wav", hiss(seed=seed))) for seed in range(8)]
    expected = [audio.read(path)[0] for path in paths] * 100
    decode = tfio.decoder(RATE, lambda path, rate: pytest.fail(f"{path} went to the default decoder"))
    with ThreadPoolExecutor(8) as threads:
        in_threads = list(threads.map(lambda path: next(decode(path, RATE)), paths * 100))
    for signals in (in_threads, list(in_dataset(paths * 100, RATE, num_parallel_calls=8))):
        assert sum(not np.array_equal(*pair) for pair in zip(signals, expected, strict=True)) == 0


def test_a_damaged_file_does_not_hold_up_the_next(tmp_path):
    (tmp_path / "bad.wav").write_bytes(b"RIFF and no more")
    good = write(tmp_path / "good.wav", hiss())
    dataset = tf.data.Dataset.from_tensor_slices([str(tmp_path / "bad.wav"), str(good)] * 3)
    signals = list(dataset.map(lambda path: tfio.decode(path, RATE)).ignore_errors())
    assert len(signals) == 3
    np.testing.assert_array_equal(signals[-1], tfio.decode(str(good), RATE))


def test_mixtures_equal_the_default_decoders(tmp_path, monkeypatch):
    write(tone_corpus(tmp_path) / "eve" / "0.ogg", tone(900))
    expected = training_batches(tmp_path, sample_rate=16000, seconds=0.5).batch(0)[1]
    left_over, default = [], cache.decoded
    monkeypatch.setattr(cache, "decoded", lambda path, rate: left_over.append(path) or default(path, rate))
    _, sources = next(iter(dynamic_mixtures(tmp_path, 16000, seconds=0.5, mixing=Mixing(decoder="tfio"))))
    assert left_over == [str(tmp_path / "eve" / "0.ogg")]
    assert closeness(sources.numpy(), expected) > 40


def test_a_model_trains_and_saves(tmp_path):
    model = tiny_model("tdcn")
    model.compile(optimizer="adam", loss=losses.PIT("si_sdr"))
    batch = dynamic_mixtures(tone_corpus(tmp_path / "corpus"), 16000, seconds=0.25, batch_size=2).take(1)
    history = model.fit(batch.repeat(), steps_per_epoch=1, epochs=5, verbose=0).history["loss"]
    assert history[-1] < history[0]
    model.save(tmp_path / "model.keras")
    mixture, _ = next(iter(batch))
    np.testing.assert_allclose(models.load(tmp_path / "model.keras")(mixture), model(mixture), atol=1e-6)


def test_a_presets_weights_load_from_float16():
    mixture = hiss(seed=1).astype(np.float32)
    separated = models.from_preset("speech2")(mixture[None])[0].numpy()
    assert closeness(separated, kerasep.load("speech2").separate(mixture, 16000)) > 60
