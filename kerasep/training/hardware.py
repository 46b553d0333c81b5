"""Tells the user what a run computes on, and when that is less than the machine has."""

import logging
import os
import shutil
from pathlib import Path

import keras
import tensorflow as tf

from kerasep.config import Training
from kerasep.layers import internals

_LOG = logging.getLogger(__name__)
_NVIDIA_DRIVER = Path("/proc/driver/nvidia/version")


def announce(worker: int, num_workers: int) -> None:
    gpus = tf.config.get_visible_devices("GPU")
    models = [tf.config.experimental.get_device_details(gpu).get("device_name", "unknown model") for gpu in gpus]
    names = [f"GPU:{number} ({model})" for number, model in enumerate(models)]
    cpus = tf.config.get_logical_device_configuration(tf.config.list_physical_devices("CPU")[0]) or [None]
    names = names or [f"CPU:{number}" for number in range(len(cpus))]
    place = f", as worker {worker + 1} of {num_workers}" if num_workers > 1 else ""
    _LOG.info("Running on %s%s.", ", ".join(names), place)
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if not hidden and not tf.config.list_physical_devices("GPU") and _has_gpu_driver():
        _LOG.warning(
            "This machine has NVIDIA's driver, but TensorFlow finds no GPU. Install kerasep with its extra, as in "
            "pip install '.[gpu]'. If that is done, TF_CPP_MIN_LOG_LEVEL=0 shows what TensorFlow lacks."
        )


def can_use_xla(model: keras.Model) -> bool:
    """Says why not, if not. With a GPU, Keras runs LSTMs by cuDNN, and marks them as beyond XLA."""
    for layer in internals.all_layers(model):
        if not layer.supports_jit:
            what = "cuDNN's " * isinstance(layer, keras.layers.RNN | keras.layers.Bidirectional) + type(layer).__name__
            _LOG.warning("XLA cannot compile %s, so this run does without Training.xla.", what)
            return False
    return True


def rounds_only_products(settings: Training) -> bool:
    """On a CPU, XLA computes nothing but matrix products in bfloat16. Rounding the rest is slower than float32."""
    return settings.precision == "mixed_bfloat16" and settings.xla and not tf.config.get_visible_devices("GPU")


def _has_gpu_driver() -> bool:
    """Windows and WSL have the program but not the file."""
    return _NVIDIA_DRIVER.exists() or shutil.which("nvidia-smi") is not None
