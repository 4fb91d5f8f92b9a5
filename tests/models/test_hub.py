"""The only Hub here is a server on loopback that replies as it is told."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from huggingface_hub.utils import http_backoff

from rredcot.data.sources import Preset, ask_hub
from rredcot.errors import RredcotError
from rredcot.models.locate import HubError, resolve_commit

COMMIT = "c0ffee" + "0" * 34


@pytest.fixture
def hub(monkeypatch):
    """Give it the replies to make: a status, `hang` or `close`. Returns the paths asked for."""
    replies, asked, done = [], [], threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if "/owner/" not in self.path:
                return self.send_error(404)
            asked.append(self.path)
            if (reply := replies.pop(0)) == "hang":
                done.wait()
            elif reply != "close":
                self.send_response(reply)
                self.end_headers()
                self.wfile.write(json.dumps({"id": "owner/name", "sha": COMMIT}).encode())
            return None

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        address = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr("huggingface_hub.constants.ENDPOINT", address)
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
        monkeypatch.setattr("rredcot.models.locate._HUB_TIMEOUT", 2)
        monkeypatch.setitem(http_backoff.__kwdefaults__, "base_wait_time", 0)
        yield lambda *given: replies.extend(given) or asked
        done.set()
        server.shutdown()
    ask_hub.cache_clear()


@pytest.mark.parametrize("trouble", [(503, 429), ("hang", "close")])
def test_a_bad_moment_is_outlasted(hub, trouble):
    asked = hub(*trouble, 200)
    assert resolve_commit("owner/name", "v1", kind="dataset") == COMMIT
    assert asked == ["/api/datasets/owner/name/revision/v1"] * 3


@pytest.mark.parametrize("replies", [(401,), (404,), (500, 502, 503)])
def test_it_gives_up_with_the_cause(hub, replies):
    asked = hub(*replies)
    with pytest.raises(HubError, match=str(replies[-1])):
        resolve_commit("owner/name")
    assert asked == ["/api/models/owner/name"] * len(replies)


def test_offline_nothing_is_asked():
    with pytest.raises(HubError, match="HF_HUB_OFFLINE"):
        resolve_commit("owner/name")


@pytest.mark.full
def test_a_cached_set_records_its_commit_and_must_be_the_pinned_one(tmp_path, monkeypatch):
    import datasets

    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    (tmp_path / "name").mkdir()
    (tmp_path / "name/train.jsonl").write_text('{"problem": "p", "answer": "1"}\n')
    datasets.load_dataset(str(tmp_path / "name"))
    (built,) = (tmp_path / "cache/name/default/0.0.0").glob("*/")
    built.rename(built.with_name(COMMIT))
    (tmp_path / "cache/name").rename(tmp_path / "cache/owner___name")
    for revision in None, "c0ffee":
        rows = Preset(repo="owner/name", split="train", revision=revision).load()
        assert rows.about["commit"] == COMMIT
    with pytest.raises(RredcotError, match=f"is at {COMMIT}, and revision v2"):
        Preset(repo="owner/name", split="train", revision="v2").load()


def test_a_models_revision_is_asked_for_loaded_and_recorded(hub, tmp_path, monkeypatch):
    from rredcot.models.model import Model
    from tests import tiny

    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    model, asked = Model(path="owner/name", revision="v1"), hub(503, 200)
    model.check()
    assert asked == ["/api/models/owner/name/revision/v1"] * 2
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    repo = tmp_path / "models--owner--name"
    tiny.save(repo / "snapshots" / COMMIT, num_hidden_layers=1)
    (repo / "refs").mkdir()
    (repo / "refs" / "v1").write_text(COMMIT)
    assert (model.commit(), len(model.load().model.layers)) == (COMMIT, 1)
    assert model.chat().encode("a")
