"""The Kotlin client's logic on the JVM, with LiteRT on this side of a pipe, against the Python client."""

import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from export.python import separate as python_client
from kerasep.catalogue import preset_files
from kerasep.conversion.exporter import export
from kerasep.conversion.request import ExportRequest
from tests.conftest import ROOT
from tests.export.compare import decibels
from tests.signals import noise
from tests.tiny import tiny_model

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("kotlinc"), reason="needs kotlinc, 1.7 or later")]


@pytest.fixture(scope="module")
def jar(tmp_path_factory):
    path = tmp_path_factory.mktemp("kotlin") / "client.jar"
    sources = [ROOT / "export/android/Separator.kt", Path(__file__).with_name("PipedModel.kt")]
    subprocess.run(["kotlinc", *sources, "-Werror", "-include-runtime", "-d", path], check=True)
    return path


def in_kotlin(jar, model, mixture, pushes=(), swapping=False):
    """With `swapping`, the model gives its sources in the other order for every second piece."""
    run, metadata = python_client.open_model(model, "stream" if pushes else "serving_default" if swapping else None)
    state_size = run.get_input_details()["state"]["shape"][0] if pushes else 0
    voices_shape = run.get_input_details().get("voices", {"shape": [0]})["shape"]
    voices_size, outputs_wanted = np.prod(voices_shape), len(metadata["source_names"])
    shape, sources, pieces = (1, -1, *mixture.shape[1:]), [], 0
    command = ["java", "-jar", jar, model, *map(str, (state_size, voices_size, *pushes))]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as client:

        def send(*arrays):
            client.stdin.write(b"".join(struct.pack(">i", each.size) + each.astype(">f4").tobytes() for each in arrays))
            client.stdin.flush()

        send(mixture)
        while header := client.stdout.read(5):
            kind, count = struct.unpack(">ci", header)
            values = np.frombuffer(client.stdout.read(4 * count), ">f4").astype(np.float32)
            if kind == b"w":
                send(run(mixture=values.reshape(shape))["sources"][0, :: -1 if swapping and pieces % 2 else 1])
                pieces += 1
            elif kind == b"t":
                piece, voices = values[None, :-voices_size], values[-voices_size:].reshape(voices_shape)
                outputs = run(mixture=piece, voices=voices, count=np.float32([[outputs_wanted]]))
                send(outputs["sources"][0, :outputs_wanted], outputs["next_voices"])
            elif kind == b"s":
                outputs = run(mixture=values[:-state_size].reshape(shape), state=values[-state_size:])
                send(outputs["sources"], outputs["next_state"])
            else:
                sources.append(values.reshape(mixture.shape))
    assert (client.returncode, len(sources)) == (0, outputs_wanted)
    return np.stack(sources)


@pytest.mark.parametrize("seconds", [1.234, 33])
def test_a_file_equals_the_python_clients_though_the_model_swaps_its_outputs(jar, speech2, talk, seconds):
    mixture = soundfile.read(talk(seconds), dtype="float32")[0]
    for swapping, signature in ((True, "serving_default"), (False, "track")):
        expected = python_client.separate(*python_client.open_model(speech2, signature), mixture)
        assert decibels(expected, in_kotlin(jar, speech2, mixture, swapping=swapping)) > 100


def test_a_stereo_file_of_fixed_length_takes_any_length(jar, tmp_path):
    path = export(tiny_model("multiband"), ExportRequest(tmp_path / "model.tflite", samples=2001)).path
    for mixture in (noise(700, 2), noise(5000, 2)):
        expected = python_client.separate(*python_client.open_model(path), mixture)
        assert decibels(expected, in_kotlin(jar, path, mixture)) > 100


@pytest.mark.parametrize("samples", [100, 4096, 5003])
def test_a_stream_equals_the_python_clients_after_a_flush_and_refused_blocks(jar, samples):
    model, pcm = preset_files.folder("speech-noise-stream") / "model.tflite", np.int16(noise(samples) * 32768)
    command = [sys.executable, ROOT / "export/python/stream.py", model]
    piped = subprocess.run(command, input=pcm.tobytes(), capture_output=True, check=True).stdout
    actual = in_kotlin(jar, model, np.float32(pcm / 32768), pushes=(700, 1, 0, 255))
    np.testing.assert_allclose(actual * 32768, np.frombuffer(piped, np.int16).reshape(-1, 2).T, atol=0.51)
