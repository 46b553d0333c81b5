"""Running `kerasep separate` on a double, in an empty folder."""

from pathlib import Path

import pytest

from kerasep import audio, runtime
from tests.runtime.doubles import RATE, BandSplitter, two_bands

SOURCES = two_bands()
MIXTURE = SOURCES.sum(axis=0)


@pytest.fixture(autouse=True)
def use(tmp_path, monkeypatch):
    def use(backend):
        monkeypatch.setattr("kerasep.load", lambda *args, **kwargs: runtime.Separator(backend))

    monkeypatch.chdir(tmp_path)
    use(BandSplitter())
    return use


def record(*names, signal=MIXTURE, rate=RATE):
    for name in names:
        audio.write("new.wav", signal, rate)
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path("new.wav").rename(name)


def written(folder="separated"):
    return sorted(str(path.relative_to(folder)) for path in Path(folder).rglob("*") if path.is_file())


def folders():
    return sorted({str(Path(name).parent) for name in written()})
