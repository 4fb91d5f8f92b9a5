"""What reaches W&B, and what happens when it cannot be reached. Servers are on loopback."""

import json
import sys
from contextlib import contextmanager

import pytest

from tests.cli.commands import finish, wandb_runs
from tests.evaluation import chat_server as chat
from tests.vllm_server import free_port


def test_text_is_sent_only_when_asked_for_and_each_offline_part_has_its_own_id(cli, small):
    command = [*small, "logger=wandb", "estimator=none", "trainer.log_completions=true"]
    run = cli(*command, "trainer.max_steps=1")
    files = [path for path in run.glob("wandb/offline-*/**/*") if path.is_file()]
    assert not any(b"What is" in path.read_bytes() for path in files)
    cli(*command, "logger.upload_text=true", "resume=true")
    first, second = sorted(wandb_runs(run), key=lambda part: part["history"][-1]["step"])
    assert first["id"] != second["id"]
    for part, texts in (first, set()), (second, {"traces", "completions"}):
        names = {name for row in part["history"] for name in row}
        assert names & {"reward", "traces", "completions"} == {"reward", *texts}


TRACK = """
from pathlib import Path
from types import SimpleNamespace
from rredcot.runs.loggers import Wandb

class Folder(SimpleNamespace):
    def __truediv__(self, name):
        return self.path / name

folder = Folder(path=Path(), resumed=False, raw={"name": None, "task": "train"}, choices={})
with Wandb(entity="nobody").track(folder, None, ()) as tracker:
    tracker.log({"step": 1, "reward": 0.5})
"""


@contextmanager
def closed_port(monkeypatch):
    yield f"http://127.0.0.1:{free_port()}"


@contextmanager
def unknown_entity(monkeypatch):
    def reply(handler):
        query = handler.rfile.read(int(handler.headers["Content-Length"]))
        if b"viewer" in query:
            handler.send(200, json.dumps({"data": {"viewer": {"id": "1", "entity": "me"}}}))
        else:
            handler.send(404, json.dumps({"errors": [{"message": "entity nobody not found"}]}))

    monkeypatch.setattr(chat.Handler, "do_POST", reply)
    with chat.chat_server(None) as server:
        yield server.url.removesuffix("/v1")


@pytest.mark.parametrize(
    "service", [pytest.param(closed_port, marks=pytest.mark.full), unknown_entity]
)
def test_with_a_login_that_cannot_be_used_the_run_goes_on_offline(service, tmp_path, monkeypatch):
    monkeypatch.delenv("WANDB_SERVICE", raising=False)  # An earlier test's, with its settings.
    with service(monkeypatch) as url:
        login = {"WANDB_MODE": "online", "WANDB_BASE_URL": url, "WANDB_API_KEY": "a" * 40}
        env = login | {"WANDB_INIT_TIMEOUT": "3", "HOME": str(tmp_path)}
        said = finish(program=[sys.executable, "-c", TRACK], env=env, cwd=tmp_path)
    assert "W&B cannot be used online" in said
    [offline] = tmp_path.glob("wandb/offline-*")
    [run] = wandb_runs(offline)
    assert (run["history"][0]["reward"], run["exit"]) == (0.5, 0)
