"""What only a GPU would show, on stand-ins for the parts that need one."""

import os
import tomllib
from types import SimpleNamespace

import pytest
import torch
from packaging.requirements import Requirement
from torch._subclasses import FakeTensorMode

from experiments.bench import gpu
from rredcot import RredcotError
from rredcot.credit.scoring import packed
from rredcot.credit.scoring.scorer import Scorer
from rredcot.errors import require
from rredcot.models.chat import Chat
from rredcot.models.model import Model
from rredcot.rollout import vllm
from rredcot.rollout.backends import Vllm
from rredcot.runs import provenance
from rredcot.training import resuming
from rredcot.training.packing import Pack
from tests import tiny
from tests.cli.commands import ROOT, finish
from tests.training.rigs import build


class Paged(torch.optim.SGD):
    """Stands in for a bitsandbytes optimiser, which keeps its moments one level down."""

    is_paged = True

    def load_state_dict(self, saved):
        assert "state1" not in repr(saved), "it would be copied, and onto the GPU"
        super().load_state_dict(saved)

    def get_state_buffer(self, weight, dtype):
        buffer = torch.zeros_like(weight, dtype=dtype)
        buffer.is_paged = True
        return buffer


def test_a_paged_state_goes_from_its_file_straight_into_paged_buffers(tmp_path):
    weights = [torch.zeros(3, requires_grad=True), torch.zeros(2, requires_grad=True)]
    optimiser = Paged([{"params": weights[:1]}, {"params": weights[1:]}], lr=0.1)
    scheduler = torch.optim.lr_scheduler.ConstantLR(optimiser)
    moments = [{"state1": torch.rand(n), "state2": torch.rand(n)} for n in (3, 2)]
    state = {0: {"step": 7, "wrapped": moments[0]}, 1: {"step": 7, **moments[1]}}
    torch.save(optimiser.state_dict() | {"state": state}, tmp_path / "optimizer.pt")
    torch.save(scheduler.state_dict() | {"last_epoch": 7}, tmp_path / "scheduler.pt")
    resuming.load_paged_optimiser(optimiser, scheduler, tmp_path)
    for weight, wanted in zip(weights, moments, strict=True):
        found = optimiser.state[weight]
        assert all(found[name].is_paged and found[name].equal(wanted[name]) for name in wanted)
        assert found["step"] == scheduler.last_epoch == 7


@pytest.fixture
def gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 8)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "H100")


def test_neither_scoring_nor_training_leaves_sdpa_to_cudnn(tmp_path):
    uses = [lambda: Scorer(tiny.model()).score([], list), lambda: build(tmp_path)]
    for use in uses:
        torch.backends.cuda.enable_cudnn_sdp(True)
        use()
        assert not torch.backends.cuda.cudnn_sdp_enabled()
        assert torch.backends.cuda.flash_sdp_enabled()


def test_the_gpu_benchmark_passes_its_checks_and_notices_a_wrong_result(capsys, monkeypatch):
    assert gpu.main(["--tiny", "--repeats=1"]) == 0
    assert capsys.readouterr().out.count("GB (plan: ") == 2
    monkeypatch.setattr(gpu, "print_against_plan", lambda *_: None)
    monkeypatch.setattr(packed, "merge", lambda own, *past: own)
    monkeypatch.setattr(packed, "BLOCK_TOKENS", 4)
    attend = Pack.attend
    monkeypatch.setattr(Pack, "attend", lambda *arguments: attend(*arguments).flip(0))
    assert gpu.main(["--tiny"]) == 1
    assert capsys.readouterr().out.count("FAILED") == 2


def test_the_gpu_benchmarks_kernel_for_an_older_torch_gives_the_newer_ones_shapes():
    with FakeTensorMode():
        q, k = (torch.empty(12, n, 64, dtype=torch.float16, device="cuda") for n in (4, 2))
        ends, used = (torch.empty(n, dtype=torch.int32, device="cuda") for n in (3, 2))
        arguments = q, k, k, ends, ends, 8, 8
        options = {"scale": 0.1, "enable_gqa": True, "seqused_k": used}
        found, wanted = (
            kernel(*arguments, **options, return_aux=packed.AuxRequest(lse=True))
            for kernel in (gpu.flash_attention, packed.varlen_attn)
        )
    assert [each.shape for each in found] == [each.shape for each in wanted]


def test_the_hardware_is_what_the_run_used(gpus, monkeypatch):
    assert provenance.hardware().startswith("1 × H100")
    monkeypatch.setenv("WORLD_SIZE", "4")
    assert provenance.hardware().startswith("4 × H100")


@pytest.mark.parametrize("target", ["demo", "test", "test-full", "test-all", "test-gpu"])
def test_only_the_gpus_own_tests_see_a_gpu(target):
    *_, last = finish(target, program=["make", "-s", "--dry-run"], cwd=ROOT).splitlines()
    assert last.startswith("CUDA_VISIBLE_DEVICES= ") == (target != "test-gpu")


def test_an_install_for_a_gpu_gets_the_tested_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    listed = [*project["dependencies"], *project["optional-dependencies"]["vllm"], "vllm"]
    constraints = (ROOT / "constraints.txt").read_text(encoding="utf-8").lower().splitlines()
    pinned = {line.partition("==")[0].replace("_", "-") for line in constraints}
    assert {Requirement(each).name for each in listed} <= pinned
    with pytest.raises(RredcotError, match=r"pip install -c constraints.txt '\.\[vllm\]'"):
        require("not_installed", extra="vllm", needed_by="rollout=vllm")


@pytest.mark.full
@pytest.mark.parametrize(("family", "is_compiled"), [("mistral", True), ("smollm3", False)])
def test_vllm_is_started_with_what_a_gpu_needs(family, is_compiled, tmp_path, monkeypatch, request):
    tiny.family(family).save_pretrained(tmp_path)
    monkeypatch.setattr("vllm.LLM", SimpleNamespace)
    monkeypatch.setattr(vllm, "patch", lambda _: torch.no_grad())
    monkeypatch.setattr(vllm, "on_cpu", lambda: False)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    request.getfixturevalue("gpus")
    for held, share in (0, 0.9), (2**30, 0.3):
        monkeypatch.setattr(torch.cuda, "memory_allocated", lambda held=held: held)
        given = Vllm().open(Model(path=str(tmp_path)), Chat(tiny.tokenizer()), 64, None).llm
        assert given.gpu_memory_utilization == share
    graphs = {"mode": 0, "cudagraph_mode": "FULL_DECODE_ONLY"}
    assert vars(given).get("compilation_config") == (None if is_compiled else graphs)
    assert os.environ["VLLM_USE_FLASHINFER_SAMPLER"] == "0"
