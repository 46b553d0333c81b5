import logging

import pytest


@pytest.fixture(autouse=True)
def own_folder_and_plain_logging(tmp_path, monkeypatch):
    """A command that ran earlier has taken kerasep's messages away from `caplog`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("kerasep"), "handlers", [])
    monkeypatch.setattr(logging.getLogger("kerasep"), "propagate", True)
