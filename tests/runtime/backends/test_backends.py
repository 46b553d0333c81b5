import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import tensorflow as tf

import kerasep
from kerasep.catalogue import preset_files
from kerasep.commands import presets
from kerasep.conversion.exporter import export
from kerasep.conversion.request import ExportRequest
from kerasep.errors import ModelError, SettingError
from tests.runtime.doubles import snr, two_bands
from tests.tiny import tiny_model

RATE = 16000
MIXTURE = two_bands(0.3001, RATE).sum(axis=0)


@pytest.fixture(scope="module")
def causal():
    return tiny_model("causal_tdcn")


@pytest.fixture(scope="module")
def stored(causal, tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    (folder / "run").mkdir()
    causal.save(folder / "run" / "model.keras")
    export(causal, ExportRequest(folder / "model.tflite", streaming=True))
    export(causal, ExportRequest(folder / "served", streaming=True))
    return folder


def streamed(separator):
    stream = separator.stream()
    return np.hstack([*map(stream.push, np.split(MIXTURE, [1, 700, 701, 3000])), stream.flush()])


def test_a_model_in_memory_separates_and_streams_as_keras_does(causal):
    expected, separator = causal(MIXTURE[None])[0], kerasep.load(causal)
    assert snr(expected, separator.separate(MIXTURE, RATE)) > 60
    assert snr(expected, streamed(separator)) > 60


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run", "run/model.keras", "model.tflite", "served", "served/1"])
def test_every_kind_of_model_gives_the_same(causal, stored, name):
    expected, separator = causal(MIXTURE[None])[0], kerasep.load(stored / name)
    assert (separator.sample_rate, separator.source_names) == (RATE, ("source1", "source2"))
    assert snr(expected, separator.separate(MIXTURE, RATE)) > 60
    assert snr(expected, streamed(separator)) > 60
    assert separator.separate(MIXTURE[:1], 44100).shape == (2, 1)


@pytest.mark.slow
def test_a_fixed_length_export_takes_any_length(causal, tmp_path):
    export(causal, ExportRequest(tmp_path / "fixed.tflite", samples=6000))
    separator, start = kerasep.load(tmp_path / "fixed.tflite"), slice(0, 2000)
    expected = causal(MIXTURE[None]).numpy()[0, :, start]
    assert snr(expected, separator.separate(MIXTURE, RATE)[:, start]) > 60
    assert separator.separate(np.tile(MIXTURE, 5), RATE).shape == (2, 5 * len(MIXTURE))


@pytest.mark.slow
def test_the_commands_run_tflite_quietly_and_import_nothing_heavy(causal, stored, tmp_path):
    soundfile.write(tmp_path / "a.wav", MIXTURE, RATE)
    script = (
        "import sys; from kerasep.__main__ import main; assert main(sys.argv[1:]) == 0; "
        "assert not {'tensorflow', 'keras', 'scipy', 'av', 'tqdm'} & set(sys.modules)"
    )
    command = [sys.executable, "-c", script, "separate", f"--model={stored / 'model.tflite'}"]
    assert subprocess.run([*command, "a.wav"], cwd=tmp_path, capture_output=True, check=True).stderr == b""
    pipe = [*command, "--stream", "-", "--pcm=f32le"]
    raw = subprocess.run(pipe, input=MIXTURE.tobytes(), capture_output=True, check=True).stdout
    assert snr(causal(MIXTURE[None])[0], np.frombuffer(raw, "<f4").reshape(-1, 2).T) > 60


@pytest.mark.slow
def test_presets_are_found_by_name_and_listed(stored, tmp_path, monkeypatch, capsys):
    (tmp_path / "duet").mkdir()
    shutil.copy(stored / "model.tflite", tmp_path / "duet")
    (tmp_path / "duet" / "card.md").write_text("# duet\n\nTwo talkers,\nlive.\n\n## Limits\n")
    monkeypatch.setattr(preset_files, "_ROOT", tmp_path)
    assert kerasep.load("duet").latency > 0
    with pytest.raises(ModelError, match="Did you mean 'duet'"):
        kerasep.load("duets")
    assert presets.main([]) == 0
    heading, summary = capsys.readouterr().out.splitlines()
    assert heading.startswith("duet: 16000 Hz, mono, streams")
    assert summary.strip() == "Two talkers, live."
    assert presets.main(["duet"]) == 0
    assert "## Limits" in capsys.readouterr().out
    assert presets.main(["../duet"]) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["model.tflite", "run/model.keras", "served/1/saved_model.pb", "served/1/variables/*.data*"]
)
@pytest.mark.parametrize("kept", [0, 0.01, 0.5])
def test_a_cut_off_model_is_a_clear_error(stored, tmp_path, name, kept):
    copy = shutil.copytree(stored, tmp_path / "copy")
    [file] = copy.glob(name)
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    with pytest.raises(ModelError, match="damaged"):
        kerasep.load(copy / name.split("/")[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["model.tflite", "served/1/saved_model.pb", "served/1/variables/*.data*"])
@pytest.mark.parametrize("place", [0.2, 0.6, 0.99])
def test_one_changed_bit_in_an_export_is_a_clear_error(stored, tmp_path, name, place):
    copy = shutil.copytree(stored, tmp_path / "copy")
    [file] = copy.glob(name)
    content = bytearray(file.read_bytes())
    content[int(place * len(content))] ^= 1
    file.write_bytes(content)
    with pytest.raises(ModelError, match="does not match its checksum"):
        kerasep.load(copy / name.split("/")[0])


@pytest.mark.slow
def test_a_newer_format_asks_for_an_upgrade(stored, tmp_path):
    content = (stored / "model.tflite").read_bytes()
    (tmp_path / "new.tflite").write_bytes(content.replace(b'"format_version": 1', b'"format_version": 9'))
    with pytest.raises(ModelError, match="Upgrade"):
        kerasep.load(tmp_path / "new.tflite")


def test_a_saved_model_that_writes_files_is_refused(tmp_path):
    def write():
        tf.io.write_file(str(tmp_path / "written"), "text")
        return tf.zeros(1)

    module = tf.Module()
    module.write = tf.function(write, input_signature=[])
    tf.saved_model.save(module, str(tmp_path / "model"))
    with pytest.raises(ModelError, match="no kerasep metadata"):
        kerasep.load(tmp_path / "model")
    metadata = {"format_version": 1, "sample_rate": RATE, "channels": 1, "source_names": ["a"]}
    (tmp_path / "model" / "assets.extra").mkdir()
    (tmp_path / "model" / "assets.extra" / "kerasep").write_text(json.dumps(metadata))
    with pytest.raises(ModelError, match="WriteFile"):
        kerasep.load(tmp_path / "model")


def test_what_is_not_a_model(tmp_path):
    (tmp_path / "notes.keras").write_text("notes")
    for path, cause in [(tmp_path, "holds no model"), (tmp_path / "notes.keras", "damaged"), ("gone", "not a file")]:
        with pytest.raises(ModelError, match=cause):
            kerasep.load(path)
    with pytest.raises(SettingError, match="threads"):
        kerasep.load(tmp_path, threads=0)


def test_streaming_a_model_that_needs_the_whole_signal_names_the_layer():
    with pytest.raises(ModelError, match=r"cannot stream.*layer"):
        kerasep.load(tiny_model("tdcn")).stream()


@pytest.mark.slow
def test_wavesplits_centroids_can_be_passed_back():
    separator = kerasep.load(tiny_model("wavesplit"))
    centroids = separator.centroids(MIXTURE, RATE)
    assert snr(separator.separate(MIXTURE, RATE), separator.separate(MIXTURE, RATE, centroids)) > 60


@pytest.mark.slow
def test_an_attractor_network_takes_its_number_of_talkers_at_inference(causal):
    separator = kerasep.load(tiny_model("attractor_cnn"), num_sources=3)
    assert separator.separate(MIXTURE, RATE).shape == streamed(separator).shape == (3, len(MIXTURE))
    assert len(separator.centroids(MIXTURE, RATE)) == 3
    with pytest.raises(ModelError, match="attractor"):
        kerasep.load(causal, num_sources=3)


def test_a_stored_keras_model_streams_on_litert_as_it_does_in_memory(tmp_path, monkeypatch):
    from kerasep import layers, models
    from kerasep.runtime.backends.keras_backend import KerasBackend

    model = models.MaskingModel(layers.STFTBasis(64), layers.TDCN(num_repeats=1, num_blocks=2, causal=True))
    model.save(tmp_path / "model.keras")
    signal = np.random.default_rng(0).normal(0, 0.1, 4000)
    expected = kerasep.load(model).stream().push(signal)
    monkeypatch.delattr(KerasBackend, "run")
    np.testing.assert_allclose(kerasep.load(tmp_path / "model.keras").stream().push(signal), expected, atol=1e-5)
