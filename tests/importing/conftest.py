import shutil

import pytest

from tests.importing.small_networks import KINDS
from tools.benchmark import imports, peer


@pytest.fixture(scope="session")
def peers():
    pytest.importorskip("torch")
    with peer.start(threads=1) as call:
        yield call


@pytest.fixture(scope="session")
def originals(peers, tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    for kind, network in KINDS.items():
        imports.published(peers, network, folder / kind)
    return folder


@pytest.fixture
def checkpoints(originals, tmp_path):
    """A folder of each kind as its toolkit saved it, for a test to change."""
    return shutil.copytree(originals, tmp_path / "checkpoints")
