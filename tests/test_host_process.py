"""As a library, kerasep leaves its host's process as it found it."""

import errno
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import kerasep
from kerasep.__main__ import main
from kerasep.host import files, quiet
from tests.signals import noise


def python(code, *arguments, **environment):
    ours = ("TF_", "KERAS_", "MALLOC_")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, env=inherited | environment, capture_output=True, text=True)


def in_threads(work):
    threads = [threading.Thread(target=work) for _ in range(4)]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            action(thread)


def test_loading_in_threads_loses_nothing_that_the_host_writes(capfd, monkeypatch):
    redirected, results = [], []
    with monkeypatch.context() as patch:
        patch.setattr(os, "dup2", lambda *descriptors: redirected.append(descriptors))
        in_threads(lambda: results.append(kerasep.load("speech2", threads=1).separate(noise(800), 16000)))
    os.write(2, b"the host's words")
    assert (len(results), redirected) == (4, [])
    assert "the host's words" in capfd.readouterr().err


def test_a_commands_threads_may_overlap_in_silence(capfd):
    all_inside = threading.Barrier(4)

    def chatter():
        with quiet.silenced_stderr():
            all_inside.wait()
            os.write(2, b"chatter")

    with quiet.as_command():
        in_threads(chatter)
        os.write(2, b"a message")
    assert capfd.readouterr().err == "a message"


@pytest.mark.slow
def test_the_library_sets_nothing_until_it_is_asked_to():
    code = """
import ctypes, gc, os, keras, tensorflow
touched, before = [], (dict(os.environ), gc.get_threshold())
os.dup2 = lambda *_: touched.append("descriptor")
ctypes.CDLL.mallopt = lambda *_: touched.append("allocator")
import kerasep
model = kerasep.models.MaskingModel(kerasep.layers.STFTBasis(16), kerasep.layers.TDCN(1, 1, 2, 2, 0))
model.compile("sgd", kerasep.losses.PIT())
kerasep.load(model)
assert (touched, dict(os.environ), gc.get_threshold()) == ([], *before), touched
kerasep.keep_freed_memory()
print(os.environ["TF_CPU_ALLOCATOR_USE_BFC"], *set(touched))
"""
    done = python(code)
    assert done.stdout.split() == ["true", *["allocator"] * (sys.platform == "linux")], done.stderr


@pytest.mark.slow
def test_a_command_chooses_tensorflow_itself_and_starts_it_quietly():
    code = "import sys; from kerasep.__main__ import main; sys.exit(main(sys.argv[1:]))"
    stored = Path(__file__).parent / "stored" / "1" / "run"
    done = python(code, "inspect", str(stored), "--import_module=keras", KERAS_BACKEND="jax")
    assert (done.returncode, done.stderr) == (0, "")
    assert "Parameters" in done.stdout


def test_a_command_that_is_called_from_python_puts_the_environment_back(monkeypatch):
    monkeypatch.setenv("KERAS_BACKEND", "jax")
    before = dict(os.environ)
    assert main(["presets"]) == 0
    assert dict(os.environ) == before


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_names_the_file_and_keeps_the_old_one(tmp_path):
    target = tmp_path / "scores.csv"
    target.write_text("old")
    with pytest.raises(OSError) as caught, files.atomic(target) as partial:
        partial.symlink_to("/dev/full")
        partial.write_text("new")
    assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(target))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_native_librarys_word_of_a_full_disk_gets_the_path_too(tmp_path):
    with pytest.raises(OSError, match="run") as caught, files.naming(tmp_path / "run"):
        raise RuntimeError(f"Unable to flush (error message = '{os.strerror(errno.ENOSPC)}')")
    assert caught.value.errno == errno.ENOSPC
    with pytest.raises(RuntimeError, match="other"), files.naming(tmp_path):
        raise RuntimeError("some other fault")
