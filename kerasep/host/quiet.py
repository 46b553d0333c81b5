"""Sets a command's process up, and keeps the native libraries' chatter off its terminal.

Outside a command nothing here changes anything: a library's host owns its file descriptors and its environment.
"""

import contextlib
import importlib.util
import logging
import os
import sys
import threading
from collections.abc import Iterator

from kerasep.errors import SettingError
from kerasep.host import memory

_LOG_LEVEL = "TF_CPP_MIN_LOG_LEVEL"
_BACKEND = "KERAS_BACKEND"
_VISIBLE_GPUS = "CUDA_VISIBLE_DEVICES"

_in_command = False
_silencing = threading.Lock()
_silencers = 0
_real_stderr = -1


@contextlib.contextmanager
def as_command(may_use_jax: bool = False) -> Iterator[None]:
    """Chooses Keras's back end, TensorFlow's log level and its allocator, and lets standard error be silenced."""
    global _in_command
    defaults = {_LOG_LEVEL: "3", memory.POOLING_VARIABLE: "true"}
    chosen = {name: os.environ.get(name, value) for name, value in defaults.items()}
    if not _in_command:
        chosen[_BACKEND] = _backend(may_use_jax)
    before, was_in_command = {name: os.environ[name] for name in chosen if name in os.environ}, _in_command
    os.environ.update(chosen)
    _in_command = True
    try:
        yield
    finally:
        _in_command = was_in_command
        for name in chosen:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextlib.contextmanager
def without_gpus() -> Iterator[None]:
    """For a command that must compute as a CPU does. If TensorFlow is here already, its devices are the host's."""
    before = os.environ.get(_VISIBLE_GPUS)
    if "tensorflow" not in sys.modules:
        os.environ[_VISIBLE_GPUS] = "-1"
    try:
        yield
    finally:
        os.environ.pop(_VISIBLE_GPUS, None)
        os.environ.update({} if before is None else {_VISIBLE_GPUS: before})


@contextlib.contextmanager
def silenced_stderr() -> Iterator[None]:
    """In a command, drops what is written to standard error, by native code too. Threads may overlap in here."""
    if not _in_command:
        yield
        return
    _count_silencer(1)
    try:
        yield
    finally:
        _count_silencer(-1)


class UnsilencedStderr:
    """For our own messages, which one thread may log while another silences a library."""

    def write(self, text: str) -> None:
        with _silencing:
            if _silencers:
                os.write(_real_stderr, text.encode(errors="backslashreplace"))
            else:
                print(text, end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def starting_tensorflow() -> Iterator[None]:
    """For a block that may import TensorFlow. A command drops its noise, unless the user has set its log level."""
    if not _in_command or "tensorflow" in sys.modules:
        yield
        return
    silence = silenced_stderr() if os.environ[_LOG_LEVEL] == "3" else contextlib.nullcontext()
    with silence, memory.collecting_rarely():
        yield
        if tensorflow := sys.modules.get("tensorflow"):
            import keras  # noqa: F401

            tensorflow.config.list_physical_devices()
            logging.getLogger("tensorflow").setLevel(logging.ERROR)


def import_tensorflow() -> None:
    with starting_tensorflow():
        import tensorflow  # noqa: F401


def start_backend() -> None:
    """That which the command chose. Only TensorFlow needs silencing."""
    if os.environ.get(_BACKEND) != "jax":
        import_tensorflow()
    elif not _is_installed("jax"):
        raise SettingError(f"{_BACKEND} is jax, which is not installed. Run pip install jax.")
    elif _is_installed("tensorflow"):  # Keras imports it on any back end, when it first writes a config.
        import_tensorflow()


def _backend(may_use_jax: bool) -> str:
    """TensorFlow, unless JAX is asked for or is all that there is."""
    if may_use_jax and (
        os.environ.get(_BACKEND) == "jax" or (_is_installed("jax") and not _is_installed("tensorflow"))
    ):
        return "jax"
    return "tensorflow"


def _is_installed(module: str) -> bool:
    return sys.modules.get(module) is not None or importlib.util.find_spec(module) is not None


def _count_silencer(change: int) -> None:
    """The first to come redirects standard error, and the last to go puts it back."""
    global _silencers, _real_stderr
    with _silencing:
        sys.stderr.flush()
        if not _silencers:
            _real_stderr, sink = os.dup(2), os.open(os.devnull, os.O_WRONLY)
            os.dup2(sink, 2)
            os.close(sink)
        _silencers += change
        if not _silencers:
            os.dup2(_real_stderr, 2)
            os.close(_real_stderr)
