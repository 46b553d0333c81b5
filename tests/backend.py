"""For tests that run on every back end."""

import os
import subprocess
import sys
from pathlib import Path

import keras
import pytest

array = keras.ops.convert_to_numpy
on_tensorflow = pytest.mark.skipif(keras.config.backend() != "tensorflow", reason="is about TensorFlow")
# The values of jit_compile to try. Without XLA, JAX is very slow, and PyTorch has none.
XLA = {"tensorflow": [False, pytest.param(True, marks=pytest.mark.slow)], "jax": [True], "torch": [False]}[
    keras.config.backend()
]

SHARED = [
    "tests/layers/test_every_layer.py",
    "tests/layers/test_shapes.py",
    "tests/losses/test_fit.py",
    "tests/losses/test_matching.py",
    "tests/losses/test_mixit.py::test_fit_lowers_it_and_the_compiled_model_reopens",
    "tests/models/test_full_band.py::test_the_upper_band_learns_at_a_high_rate_alone_and_reopens_at_any",
    "tests/models/test_every_system.py",
    "tests/models/test_keras_contract.py",
    "tests/models/test_tracking.py::test_fit_trains_both_networks_on_three_talkers_and_the_result_reopens",
    "tests/test_presets.py::test_a_presets_keras_model_and_its_tflite_file_agree",
    "tests/test_project.py::test_the_python_in_the_manual",
    "tests/test_stored_formats.py::TestEachVersion::test_each_systems_keras_file_separates_as_it_did",
]


def at_once(model, inputs):
    """The model's output as an array. JAX is far quicker to compile a whole model than each of its operators."""
    return model.predict_on_batch(inputs) if keras.config.backend() == "jax" else array(model(inputs))


def run_shared_tests(backend):
    """In a process that cannot import TensorFlow."""
    version = pytest.importorskip(backend).__version__
    code = "import sys, pytest; sys.modules['tensorflow'] = None; sys.exit(pytest.main())"
    # The models are tiny, so that compiling takes all the time.
    flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    if backend == "jax" and version.startswith("0.10."):  # Later ones abort on this flag.
        flags += " --xla_cpu_use_fusion_emitters=false"
    settings = {"KERAS_BACKEND": backend, "XLA_FLAGS": flags}
    command = [sys.executable, "-c", code, "-q", "-p", "no:cacheprovider", *SHARED]
    done = subprocess.run(
        command, cwd=Path(__file__).parent.parent, env=os.environ | settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-2000:]
