"""W&B and a vLLM server, as far as they can be had on loopback."""

import json

from rredcot.models.model import Model
from rredcot.rollout.backends import VllmServer
from rredcot.runs.loggers import _logged_in
from tests.evaluation import chat_server as chat


def test_a_login_under_wandbs_older_host_name_counts(tmp_path, monkeypatch):
    monkeypatch.delenv("WANDB_API_KEY", raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    for host, found in ("api.wandb.ai", True), ("elsewhere.invalid", False):
        (tmp_path / "netrc").write_text(f"machine {host} login user password {'a' * 40}\n")
        assert _logged_in() == found


def test_evaluating_on_a_server_that_takes_weights_is_warned_of(model_folder, monkeypatch, caplog):
    model = Model(path=str(model_folder))
    for transfer in None, {"backend": "nccl"}:
        page = {"data": [{"id": model.path}], "vllm_config": {"weight_transfer_config": transfer}}
        monkeypatch.setattr(
            chat.Handler, "do_GET", lambda self, p=page: self.send(200, json.dumps(p))
        )
        with chat.chat_server(None) as server:
            VllmServer(url=server.url.removesuffix("/v1")).open(model, model.chat(), 8, None)
        assert ("takes new weights" in caplog.text) == bool(transfer)
