"""Probes are accurate however the model is stored and wrapped."""

from copy import deepcopy

import numpy as np
import pytest
import torch
import torch.distributed as dist
from accelerate.utils import convert_outputs_to_fp32
from peft import LoraConfig, get_peft_model
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

from rredcot import Rollout, redistribute
from rredcot.credit.scoring import scorer
from rredcot.credit.scoring.probes import Context, Probe, Query
from rredcot.credit.scoring.scorer import Scorer, UncachedPath
from tests import oracles, tiny

CONTEXT = Context(range(5, 15), range(20, 60), entropy=True)
QUERIES = [Query(exit, Probe((7, 8), tuple(range(70, 90)))) for exit in (0, 13, 40)]


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(scorer, "product_dtype", lambda device: torch.float16)


def as_a_trainer_wraps(model):
    model.forward = convert_outputs_to_fp32(torch.autocast("cpu", torch.bfloat16)(model.forward))
    return model


def in_bfloat16(model):
    """Round the weights alone, as `from_pretrained` does. Returns it with a float32 twin."""
    for weight in model.parameters():
        weight.data = weight.data.bfloat16()
    return model, deepcopy(model).float()


def error(model, reference, path=None):
    """The scorer's mean error for a token, against plain passes of `reference`."""
    scoring = Scorer(model)
    scoring.path = path or scoring.path
    [found] = scoring.score([CONTEXT], lambda *_: QUERIES)
    return np.abs([found[query] - plainly(reference, query) for query in QUERIES]).mean()


def plainly(model, query):
    prefix = [*CONTEXT.prompt_ids, *CONTEXT.thinking_ids[: query.exit], *query.probe.cue_ids]
    return oracles.token_logps(model, prefix, query.probe.target_ids)


@pytest.mark.parametrize("family", ["qwen3", "gpt2", *tiny.FAMILIES])
def test_on_a_cpu_bfloat16_weights_are_scored_in_float32(family):
    model = tiny.family(family) if family in tiny.FAMILIES else tiny.model(family)
    # Gemma scales its embeddings in their own precision, and Mamba rounds its head's input.
    tolerance = 0.02 if family.startswith(("gemma", "mamba")) else 1e-4
    assert error(*in_bfloat16(model)) < tolerance
    assert all(weight.dtype == torch.bfloat16 for weight in model.parameters())
    assert model.get_output_embeddings().weight.dtype == torch.bfloat16


@pytest.mark.parametrize("path", [None, UncachedPath])
@pytest.mark.parametrize("family", ["smollm3", "olmo3"])
def test_on_a_cpu_a_trainers_autocast_is_overruled_and_left_as_it_was(family, path):
    model, reference = as_a_trainer_wraps(tiny.family(family)), tiny.family(family)
    with torch.autocast("cpu", torch.bfloat16):
        before = plainly(model, QUERIES[0])  # This fills autocast's cache with bfloat16 weights.
        scoring = Scorer(model)
        scoring.path = path or scoring.path
        [found] = scoring.score([CONTEXT], lambda *_: QUERIES)
        assert torch.is_autocast_enabled("cpu")
        assert np.array_equal(plainly(model, QUERIES[0]), before)
    assert not torch.is_autocast_enabled("cpu")
    for query in QUERIES:
        np.testing.assert_allclose(found[query], plainly(reference, query), atol=1e-4)


@pytest.mark.parametrize("route", ["autocast", "bfloat16", "lora"])
@pytest.mark.parametrize("family", ["smollm3", "olmo3", "lfm2"])
def test_float16_leaves_under_a_quarter_of_bfloat16s_error(as_on_a_gpu, family, route):
    model, reference = tiny.family(family), tiny.family(family)
    if route != "autocast":
        model, reference = in_bfloat16(model)
    if route == "lora":
        lora = LoraConfig(target_modules=["q_proj", "v_proj"], init_lora_weights=False)
        model = get_peft_model(model, lora)
        reference = deepcopy(model).float()
    if route != "bfloat16":
        as_a_trainer_wraps(model)
    plain = np.abs([plainly(model, query) - plainly(reference, query) for query in QUERIES]).mean()
    assert 1e-5 < error(model, reference) < plain / 4


def test_a_model_in_float32_stays_there(as_on_a_gpu):
    assert error(tiny.model(), tiny.model()) < 1e-5


def overflowing(model):
    """The last layer's products exceed float16's 65,504."""
    model.model.layers[-1].mlp.down_proj.weight.data *= 1e5
    return model


@pytest.mark.parametrize("family", ["smollm3", "olmo3", "glm4"])
def test_what_overflows_in_float16_is_scored_again_in_float32(as_on_a_gpu, family):
    model, reference = in_bfloat16(overflowing(tiny.family(family)))
    model.config._attn_implementation = "flash_attention_2" if family == "smollm3" else "sdpa"
    assert error(model, reference) < 1e-4
    assert Scorer(model).path is not UncachedPath


def test_each_pass_of_a_second_try_is_announced_to_the_other_ranks(as_on_a_gpu):
    model, events = as_a_trainer_wraps(overflowing(tiny.model())), []
    model.register_forward_pre_hook(lambda *_: events.append("pass"))

    def any_rank(is_scoring):
        events.append(is_scoring)
        return is_scoring

    Scorer(model, any_rank=any_rank).score([CONTEXT], lambda *_: QUERIES)
    assert events == [True, "pass"] * 4 + [False]  # A prefill and the probes, twice.


def test_entropies_that_overflow_do_not_cost_a_rollout_its_credit(as_on_a_gpu):
    tokenizer = tiny.tokenizer()
    rollouts = [Rollout([9], tokenizer.encode("a\n" * 50), "5")]
    [found], [wanted] = (
        redistribute(model, tokenizer, rollouts).credits
        for model in in_bfloat16(overflowing(tiny.model()))
    )
    assert found.fallback is None
    assert found.delta == pytest.approx(wanted.delta, abs=1e-3)


def test_a_delta_within_float16s_rounding_is_not_used(as_on_a_gpu):
    tokenizer = tiny.tokenizer()
    rollouts = [Rollout([9], tokenizer.encode("a\nb\nc\n"), "5", ("It is 5.",))]
    faint = tiny.model(initializer_range=0.002)

    def fallback(model):
        return redistribute(model, tokenizer, rollouts).credits[0].fallback

    assert fallback(faint) is None
    assert fallback(as_a_trainer_wraps(faint)) == "negligible"
    assert fallback(as_a_trainer_wraps(tiny.model())) is None


def test_fsdps_mixed_precision_rounds_only_the_weights(tmp_path):
    model, (_, reference) = tiny.model(), in_bfloat16(tiny.model())
    policy = MixedPrecisionPolicy(torch.bfloat16, torch.bfloat16, torch.bfloat16)  # Accelerate's.
    dist.init_process_group("gloo", f"file://{tmp_path / 'store'}", rank=0, world_size=1)
    try:
        for part in *model.model.layers, [model.model.norm, model.lm_head], model:
            fully_shard(part, mesh=init_device_mesh("cpu", (1,)), mp_policy=policy)
        assert error(model, reference) < 1e-4
        assert model(torch.tensor([[5, 6]])).logits.dtype == torch.bfloat16
    finally:
        dist.destroy_process_group()
