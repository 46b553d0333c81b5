"""`kerasep import`, and the other commands on what it wrote."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

import kerasep
from kerasep import models
from kerasep.__main__ import main
from tests.importing.small_networks import KINDS
from tests.signals import agreement_db
from tools.benchmark.imports import speech

CLIPS = Path(kerasep.__file__).parent / "clips"


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_import_separate_export_and_train(checkpoints, kind, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (checkpoints / kind / "README.md").write_text("---\nlicense: mit\n---\n")
    soundfile.write("talk.wav", speech(3001), 16000)
    brief = ["--gin_param=Training.batch_size=1", "--gin_param=Training.seconds=0.1", "--max_steps=2"]
    for arguments in (
        ["import", str(checkpoints / kind), "--output=new/model.keras"],
        ["separate", "talk.wav", "--model=new/model.keras"],
        ["export", "--model=new/model.keras", "--output=model.tflite", "--quantize=dynamic"],
        ["train", "--init_from=new/model.keras", f"--train_data={CLIPS / 'train'}", "--model_dir=run", *brief],
        ["inspect", "model.tflite"],
    ):
        assert main(arguments) == 0
    assert len(re.findall(r"^Licence +mit$", capsys.readouterr().out, re.MULTILINE)) == 2
    assert soundfile.info("separated/talk/source2.wav").frames == 3001

    imported, tuned, mixture = models.load("new/model.keras"), models.load("run"), speech(999)[None]
    np.testing.assert_array_equal(imported(mixture), models.from_checkpoint(checkpoints / kind)(mixture))
    assert tuned.metadata == imported.metadata == kerasep.load("model.tflite").metadata
    assert 15 < agreement_db(imported(mixture), tuned(mixture)) < 100


@pytest.mark.slow
def test_the_result_separates_a_long_recording_in_pieces_without_pytorch(originals, tmp_path):
    assert main(["import", str(originals / "sepformer"), f"--output={tmp_path / 'm.keras'}", "--sample_rate=1000"]) == 0
    code = """
import sys, numpy as np, kerasep
from kerasep.runtime.backends.keras_backend import KerasBackend
lengths, run = [], KerasBackend.run
KerasBackend.run = lambda self, name, mixture: lengths.append(mixture.shape[1]) or run(self, name, mixture=mixture)
sources = kerasep.load("m.keras").separate(np.random.default_rng(0).normal(0, 0.1, 70_001), 1000)
assert sources.shape == (2, 70_001) and np.isfinite(sources).all()
assert set(lengths) == {16_000}, lengths
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--output=m.keras"], "give one SOURCE"),
        (["a.bin"], "ends in .keras"),
        (["a.bin", "--output=m.tflite"], "kerasep export"),
        (["mine.keras", "--output=mine.keras"], "is the SOURCE"),
        (["a.bin", "--output=m.keras", "--sample_rate=0"], "sample_rate must be"),
        (["mine.keras", "--output=m.keras"], "pip install 'kerasep[import]'"),
    ],
)
def test_a_mistake_takes_one_line_and_writes_nothing(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "torch", None)
    Path("mine.keras").write_text("mine")
    assert main(["import", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("mine.keras", "mine")]
