"""Work stored by every release still opens. Each folder under stored/ is one format version, never to be remade."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import kerasep
from kerasep import models, train
from kerasep.metadata import FORMAT_VERSION
from tests.backend import at_once
from tests.signals import agreement_db

STORED = Path(__file__).parent / "stored"
VERSIONS = [STORED / str(version) for version in range(1, FORMAT_VERSION + 1)]


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
class TestEachVersion:
    @pytest.mark.parametrize("name", ["run", "model.tflite", "saved_model"])
    def test_a_run_and_its_exports_separate_as_they_did(self, folder, name):
        with np.load(folder / "signals.npz") as signals:
            separator = kerasep.load(folder / name)
            assert agreement_db(signals["run"], separator.separate(signals["mixture"], separator.sample_rate)) > 60

    @pytest.mark.slow
    def test_each_systems_keras_file_separates_as_it_did(self, folder):
        paths = sorted(folder.glob("systems/*.keras"))
        assert paths
        with np.load(folder / "signals.npz") as signals:
            for path in paths:
                model = models.load(path)
                mixture = signals["mixture" if model.channels == 1 else "stereo"]
                assert agreement_db(signals[path.stem], at_once(model, mixture[None])[0]) > 60, path.name

    def test_a_run_resumes(self, folder, tmp_path, capsys):
        run = shutil.copytree(folder / "run", tmp_path / "run")
        assert train.main([f"--gin_file={run / 'operative_config.gin'}", f"--model_dir={run}", "--max_steps=3"]) == 0
        assert "Resuming at step 2" in capsys.readouterr().err

    @pytest.mark.slow
    def test_a_trained_model_with_scalar_norms_exports(self, folder, tmp_path):
        from kerasep import export

        assert export.main([f"--model={folder}/systems/itdcnpp.keras", f"--output={tmp_path}/model.tflite"]) == 0
