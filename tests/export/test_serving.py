import io
import json
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import soundfile
import tensorflow as tf
from google.protobuf import text_format
from tensorflow_serving.config import model_server_config_pb2

from export.serving import client
from kerasep import models
from kerasep.conversion.exporter import export
from kerasep.conversion.request import ExportRequest
from tests.conftest import ROOT
from tests.export.compare import decibels, read_all
from tests.tiny import tiny_model

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def model():
    return tiny_model("causal_tdcn")


@pytest.fixture(scope="module")
def version(model, tmp_path_factory):
    return export(model, ExportRequest(tmp_path_factory.mktemp("separator"), streaming=True)).path


@pytest.fixture(scope="module")
def server(version):
    command = [sys.executable, "-I", Path(__file__).with_name("serving_double.py"), version]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield json.loads(process.stdout.readline())


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def wav(samples, channels, rate):
    """A WAV file's bytes, and its channels' mean as a batch."""
    pcm = np.random.default_rng(samples).integers(-9000, 9000, (samples, channels), np.int16)
    file = io.BytesIO()
    soundfile.write(file, pcm, rate, format="WAV")
    return file.getvalue(), (pcm.mean(axis=1)[None] / 32768).astype(np.float32)


def test_every_signature_has_a_warm_up_request_that_runs(server):
    assert sorted(server["warmed"]) == ["separate_wav", "serving_default", "stream"]


def test_the_model_config_names_what_the_client_asks_for():
    text = (ROOT / "export/serving/models.config").read_text()
    [config] = text_format.Parse(text, model_server_config_pb2.ModelServerConfig()).model_config_list.config
    assert (config.name, config.model_platform) == ("separator", "tensorflow")


@pytest.mark.parametrize("protocol", ["rest", "grpc"])
def test_the_client_saves_what_keras_gives(server, model, protocol, tmp_path, monkeypatch):
    content, mixture = wav(3001, 2, model.sample_rate)
    (tmp_path / "talk.wav").write_bytes(content)
    monkeypatch.setattr(
        sys, "argv", ["client", str(tmp_path / "talk.wav"), str(tmp_path), f"--{protocol}", server[protocol]]
    )
    client.main()
    assert decibels(model(mixture)[0].numpy(), read_all([tmp_path / "source1.wav", tmp_path / "source2.wav"])) > 60


@pytest.mark.parametrize(("protocol", "send"), [("rest", client.over_rest), ("grpc", client.over_grpc)])
def test_another_rate_is_refused_with_the_right_one(server, model, protocol, send):
    with pytest.raises(ConnectionError, match=f"takes WAV files at {model.sample_rate} Hz"):
        send(server[protocol], "separator", wav(1000, 1, 11025)[0])


def separated(version, pcm, rate):
    file = io.BytesIO()
    soundfile.write(file, pcm, rate, format="WAV")
    loaded = tf.saved_model.load(str(version))
    [reply] = loaded.signatures["separate_wav"](wav_bytes=tf.constant([file.getvalue()]))["sources_bytes"].numpy()
    return read_all(map(io.BytesIO, reply))


def test_channels_in_opposite_phase_do_not_cancel(version, model):
    pcm = np.random.default_rng(0).integers(-9000, 9000, 2000, np.int16)
    expected = model(np.float32(pcm[None] / 32768))[0].numpy()
    assert decibels(expected, separated(version, np.stack([pcm, -pcm], 1), model.sample_rate)) > 60


def test_loud_sources_are_turned_down_together_and_no_channel_is_dropped(tmp_path):
    waveform = keras.Input((None, 2))
    network = keras.Model(waveform, keras.ops.stack([3 * waveform, -2 * waveform], 1))
    stereo = models.Wrapped(network, sample_rate=8000, num_sources=2, channels=2, restore_level=False)
    version, pcm = export(stereo, ExportRequest(tmp_path)).path, np.int16([[30000, 100], [-20000, 15000]])
    assert decibels(np.stack([pcm, -2 / 3 * pcm]) / 30000, separated(version, pcm, 8000)) > 60
    assert separated(version, pcm[:, 0], 8000).shape == (2, 2, 2)
    with pytest.raises(tf.errors.InvalidArgumentError, match="1 or 2 channels"):
        separated(version, np.tile(pcm, 3), 8000)


def test_a_batch_of_files_may_differ_in_length(version, model):
    files = [wav(samples, 1, model.sample_rate) for samples in (900, 2500)]
    loaded = tf.saved_model.load(str(version))
    replies = loaded.signatures["separate_wav"](wav_bytes=tf.constant([content for content, _ in files]))
    for (_, mixture), reply in zip(files, replies["sources_bytes"].numpy(), strict=True):
        assert decibels(model(mixture)[0].numpy(), read_all(map(io.BytesIO, reply))) > 60
