"""Serves the page, and reads what it shows."""

import contextlib
import os
import shutil
import subprocess

import pytest

from tests.conftest import ROOT
from tests.export.compare import read_all

CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
QUIET = ["--disable-gpu", "--disable-quic"]
SERVE = ["node", ROOT / "export/web/serve.js"]
NEEDS_BROWSER = [
    pytest.mark.slow,
    pytest.mark.skipif(not (CHROMIUM and shutil.which("npm")), reason="needs Chromium and Node"),
]


@contextlib.contextmanager
def served(*model):
    with subprocess.Popen([*SERVE, *model, "--port", "0"], stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.terminate()


def tracks_on(page):
    """The mixture, then the sources."""
    page.wait_for_selector("[data-state=done], [data-state=failed]")
    assert page.inner_text("#problem") == ""
    return downloads_on(page)


def downloads_on(page):
    paths = []
    for link in page.get_by_role("link").all():
        with page.expect_download() as download:
            link.press("Enter")
        paths.append(download.value.path())
    return read_all(paths)


def sources_on(page):
    return tracks_on(page)[1:]
