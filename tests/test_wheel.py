"""The wheel, installed outside the checkout, does the main job."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for name in ("kerasep", "gin"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE", "NOTICE"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--wheel", source], check=True, capture_output=True)
    return next((source / "dist").glob("*.whl"))


def test_it_holds_every_file_of_the_package_and_stays_small(wheel):
    def listed(folder, prefix):
        paths = (path for path in (ROOT / folder).rglob("*") if path.is_file() and "__pycache__" not in path.parts)
        return {f"{prefix}/{path.relative_to(ROOT / folder).as_posix()}" for path in paths}

    held = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert held == listed("kerasep", "kerasep") | listed("gin", "kerasep/gin_files")
    assert wheel.stat().st_size < 60e6


def test_installed_it_trains_exports_and_separates(wheel, tmp_path):
    site = tmp_path / "site"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site, wheel], check=True
    )

    def run(*command):
        environment = {**os.environ, "PYTHONPATH": str(site)}
        done = subprocess.run([sys.executable, *command], cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert run("-c", "from kerasep.config import parsing; print(parsing.GIN_FOLDER)").startswith(str(site))
    kerasep, example = site / "bin" / "kerasep", site / "kerasep" / "clips" / "example.flac"
    small = ["--gin_param=TDCN.num_repeats=1", "--gin_param=TDCN.num_blocks=1", "--gin_param=Training.valid_examples=2"]
    run(kerasep, "train", "--gin_file=small/tdcn.gin", "--max_steps=2", *small)
    run(kerasep, "export", "--model=runs/tdcn", "--output=mine.tflite")
    for model in ("mine.tflite", "speech2"):
        run(kerasep, "separate", example, f"--model={model}", f"--output_dir=by-{model}")
        assert sorted(path.name for path in (tmp_path / f"by-{model}" / "example").iterdir()) == [
            "source1.wav",
            "source2.wav",
        ]
