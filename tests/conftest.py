import os
import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from kerasep.host import memory

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).resolve().parent.parent
LONGEST_FILES = (
    "test_on_jax.py",
    "test_processes.py",
    "test_systems.py",
    "test_papers.py",
    "test_every_system.py",
    "test_benchmark.py",
)


def pytest_collection_modifyitems(items):
    """A file runs on one worker, so a long one that starts late would leave the other worker idle."""
    items.sort(key=lambda item: item.path.name not in LONGEST_FILES)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KERASEP_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session", autouse=True)
def quicker_tracing():
    with memory.collecting_rarely():
        yield


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings that `KERASEP_TEST_DATA` names."""
    folder = Path(os.environ.get("KERASEP_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "speech").is_dir():
        pytest.skip("needs real recordings: set KERASEP_TEST_DATA to their folder")
    return folder.resolve()


@pytest.hookimpl(tryfirst=True)
def pytest_fixture_setup():
    _seed()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call():
    _seed()


def _seed():
    """Keras seeds its initialisers from `random`, so no weight depends on which tests a worker ran before."""
    random.seed(0)
    np.random.seed(0)
