"""Asteroid, SpeechBrain, PyTorch and ONNX Runtime, in an environment and a process of their own."""

import contextlib
import json
import logging
import os
import subprocess
import tempfile
import venv
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from kerasep.errors import Error
from kerasep.host import files

Peer = Callable[..., Any]

_logger = logging.getLogger("kerasep.benchmark")

# The peers' own requirements would replace this PyTorch, and their models and losses need few of them.
_INSTALLS = (
    ("torch==2.13.0", "huggingface_hub", "numpy", "onnx", "onnxruntime", "requests", "scipy", "soundfile"),
    ("hyperpyyaml", "joblib", "sentencepiece"),
    ("--no-deps", "asteroid==0.7.0", "asteroid-filterbanks==0.4.0", "speechbrain==1.1.2"),
)


def install() -> Path:
    """Makes the peer's environment in the user's cache, once, and returns its Python."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kerasep" / "peer"
    python, stamp = folder / "bin" / "python", folder / "installed"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(folder.with_suffix(".lock")):
        if not (python.exists() and stamp.exists() and stamp.read_text() == repr(_INSTALLS)):
            _logger.info("Installing Asteroid and SpeechBrain into %s.", folder)
            venv.create(folder, symlinks=True, with_pip=True)
            for arguments in _INSTALLS:
                pip = subprocess.run([python, "-m", "pip", "install", *arguments], capture_output=True, text=True)
                if pip.returncode:
                    raise Error(f"{folder}: pip could not install the peer:\n{pip.stderr[-1000:]}")
            files.write_text(stamp, repr(_INSTALLS))
    return python


@contextlib.contextmanager
def start(threads: int = 2) -> Iterator[Peer]:
    """Yields `peer(method, **arguments)`, which calls a method of `peer_process.Server`."""
    command = [str(install()), "-I", str(Path(__file__).with_name("peer_process.py")), str(threads)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def call(method: str, **arguments: Any) -> Any:
            assert process.stdin and process.stdout
            print(json.dumps([method, arguments], default=str), file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()):
                raise Error(f"The peer stopped during {method!r}. Its own message is above.")
            return json.loads(answer)

        try:
            yield call
        finally:
            process.terminate()


@contextlib.contextmanager
def as_file(array: np.ndarray) -> Iterator[Path]:
    """Arrays pass to the peer, and back, in a file."""
    with tempfile.TemporaryDirectory() as scratch:
        np.save(path := Path(scratch) / "array.npy", array)
        yield path


def separate(call: Peer, key: str, mixture: np.ndarray) -> np.ndarray:
    """What the network that the peer keeps under `key` gives."""
    with as_file(mixture) as path:
        call("separate", key=key, mixture=path, output=path)
        return np.load(path)
