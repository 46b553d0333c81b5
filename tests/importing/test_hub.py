"""The hub's own client, against a server on loopback and against a model that the hub serves."""

import hashlib
import http.server
import json
import shutil
import threading

import numpy as np
import pytest

from kerasep import importing
from kerasep.errors import ModelError
from kerasep.importing import hub

constants = pytest.importorskip("huggingface_hub.constants")
pytestmark = pytest.mark.slow

COMMIT = "0123456789abcdef" * 2 + "01234567"


class Handler(http.server.BaseHTTPRequestHandler):
    """Serves /OWNER/MODEL/resolve/REVISION/FILE from the folder MODEL."""

    def do_HEAD(self):
        _, _, model, _, _, name = self.path.split("/")
        self.server.requests.append(self.path)
        path = self.server.folder / model / name
        content = path.read_bytes() if path.exists() else b""
        status, error = (200, None) if content else (404, "EntryNotFound")
        if not path.parent.exists():
            status, error = 401, "RepoNotFound"
        self.send_response(status)
        headers = {"X-Error-Code": error, "X-Repo-Commit": COMMIT, "ETag": hashlib.sha256(content).hexdigest()}
        for key, value in {**headers, "Content-Length": str(len(content))}.items():
            if value:
                self.send_header(key, value)
        self.end_headers()
        return content

    def do_GET(self):
        self.wfile.write(self.do_HEAD())

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def private_hub_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)


@pytest.fixture
def server(checkpoints, monkeypatch):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.requests = checkpoints, []
        endpoint = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        monkeypatch.setattr(constants, "ENDPOINT", endpoint)
        template = endpoint + "/{repo_id}/resolve/{revision}/{filename}"
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("kind", ["dprnn", "sepformer"])
def test_a_name_gives_what_its_files_give_and_then_works_offline(server, kind, monkeypatch):
    (server.folder / kind / "README.md").write_text("---\nlicense: apache-2.0\n---\n")
    found, expected = importing.read(f"someone/{kind}"), importing.read(server.folder / kind)
    np.testing.assert_equal(found.weights, expected.weights)
    assert found.provenance == {**expected.provenance, "source": f"someone/{kind}", "revision": COMMIT}
    assert found.provenance["license"] == "apache-2.0"

    shutil.rmtree(server.folder)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert importing.read(f"someone/{kind}").provenance == found.provenance


def test_a_revision_is_asked_for(server):
    importing.read("https://huggingface.co/someone/conv_tasnet@v1")
    assert {path.rpartition("/")[0] for path in server.requests} == {"/someone/conv_tasnet/resolve/v1"}


def test_the_weights_of_an_unsupported_model_are_not_downloaded(server):
    (server.folder / "sepformer" / "hyperparams.yaml").write_text("lm: !new:torch.nn.Linear\n")
    with pytest.raises(ModelError, match="someone/sepformer: names no masknet"):
        importing.read("someone/sepformer")
    assert not [path for path in server.requests if path.endswith(".ckpt")]


def test_failures_are_explained(server):
    (server.folder / "empty").mkdir()
    (server.folder / "sepformer" / "encoder.ckpt").unlink()
    for name, message in (
        ("empty", "the hub has no hyperparams.yaml or pytorch_model.bin"),
        ("absent", "the hub refused .* Check the name"),
        ("sepformer", "has no encoder.ckpt"),
    ):
        with pytest.raises(ModelError, match=f"someone/{name}: .*{message}"):
            importing.read(f"someone/{name}")


def test_a_real_download():
    repository = hub.Repository("openai/whisper-tiny")
    try:
        path = repository.first_of(["hyperparams.yaml", "config.json"])
    except ModelError as error:
        pytest.skip(f"needs the Hugging Face hub: {error}")
    assert json.loads(path.read_text())["model_type"] == "whisper"
