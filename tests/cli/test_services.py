"""W&B, a GPU's driver and a vLLM server, as far as they can be had on loopback."""

import json
import shutil
from contextlib import nullcontext

import pytest
import torch

from rredcot import RredcotError
from rredcot.models.model import Model
from rredcot.rollout.backends import VllmServer
from rredcot.runs import provenance
from rredcot.runs.loggers import _logged_in
from tests import tiny
from tests.evaluation import chat_server as chat


def test_a_login_under_wandbs_older_host_name_counts(tmp_path, monkeypatch):
    monkeypatch.delenv("WANDB_API_KEY", raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    for host, found in ("api.wandb.ai", True), ("elsewhere.invalid", False):
        (tmp_path / "netrc").write_text(f"machine {host} login user password {'a' * 40}\n")
        assert _logged_in() == found


def test_a_driver_that_is_too_old_for_torch_is_named(tmp_path, monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(provenance, "_DRIVER_FILE", tmp_path / "version")
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    (tmp_path / "version").write_text("NVRM version: NVIDIA UNIX x86_64 Kernel Module  580.65.06")
    provenance.check_driver()
    (tmp_path / "version").write_text("NVRM version: NVIDIA UNIX x86_64 Kernel Module  570.133.20")
    with pytest.raises(RredcotError, match=r"driver 580 or later, and this machine has 570"):
        provenance.check_driver()


@pytest.mark.parametrize(
    ("name", "root", "transfer", "refusal"),
    [
        ("{own}", "{own}", None, None),
        ("nickname", "{own}/", None, None),
        ("copy", "{tmp}/copy", None, None),
        ("relative", "../{own.name}", None, "absolute path"),
        ("{own}", "/on/another/machine", None, None),
        ("{own}", "{tmp}/other", None, "holds .*other, but model.path is"),
        ("{own}", "someone/other", None, "holds someone/other"),
        ("other", "/on/another/machine", None, "--served-model-name"),
        ("{own}", "{own}", {"backend": "nccl"}, "takes new weights"),
    ],
)
def test_a_server_is_evaluated_only_if_it_holds_the_model(
    name, root, transfer, refusal, model_folder, tmp_path, monkeypatch
):
    shutil.copytree(model_folder, tmp_path / "copy")
    tiny.model(seed=1).save_pretrained(tmp_path / "other")
    name, root = (text.format(own=model_folder, tmp=tmp_path) for text in (name, root))
    page = {
        "data": [{"id": name, "root": root}],
        "vllm_config": {"weight_transfer_config": transfer},
    }
    body = json.dumps(page)
    monkeypatch.setattr(chat.Handler, "do_GET", lambda self: self.send(200, body), raising=False)
    model = Model(path=str(model_folder))
    outcome = pytest.raises(RredcotError, match=refusal) if refusal else nullcontext()
    with chat.chat_server(None) as server, outcome:
        backend = VllmServer(url=server.url.removesuffix("/v1"))
        assert backend.open(model, model.chat(), 8, None).model == name
