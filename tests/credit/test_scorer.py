import random

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from rredcot.credit.scoring import forked, head, packed
from rredcot.credit.scoring.packed import PackedPath
from rredcot.credit.scoring.probes import OWN_TOKENS, Context, Probe, Query, Run
from rredcot.credit.scoring.scorer import Scorer
from tests import oracles, tiny


def workload(longest=330):
    """Ragged traces, some sharing a prompt, with probes shorter and longer than a block."""
    rng = random.Random(0)

    def ids(count):
        return tuple(rng.randrange(352) for _ in range(count))

    prompt, long_prompt = ids(9), ids(150)
    sizes = [(prompt, longest), (prompt, 17), (ids(1), 1), (long_prompt, 30), (long_prompt, 140)]
    contexts = [
        Context(p, ids(n), i not in (1, 4), range(0, n, i + 2) if i else ())
        for i, (p, n) in enumerate(sizes)
    ]
    probes = [
        Probe(ids(3), ids(2)),
        Probe((), ids(4)),
        Probe(ids(2), ids(135)),
        Probe(ids(1), ids(1)),
    ]
    exits = [{0, n, *rng.choices(range(n), k=3)} for _, n in sizes]
    return contexts, [[Query(e, probe) for e in each for probe in probes] for each in exits]


def assert_exact(model, budget, longest=330, tolerance=1e-3):
    contexts, queries = workload(longest)
    entropies = {}

    def plan(i, entropy):
        entropies[i] = entropy
        return queries[i]

    results = Scorer(model, budget).score(contexts, plan)
    model.eval()
    for i, context in enumerate(contexts):
        own = oracles.token_logps(model, context.prompt_ids, context.thinking_ids)
        found = results[i].pop(OWN_TOKENS, [])
        np.testing.assert_allclose(found, own[list(context.scored)], atol=tolerance)
        assert results[i].keys() == set(queries[i])
        for (exit, (cue, target)), found in results[i].items():
            prefix = [*context.prompt_ids, *context.thinking_ids[:exit], *cue]
            assert found.dtype == np.float32
            assert found.sum() == pytest.approx(oracles.logp(model, prefix, target), abs=tolerance)
        if context.entropy:
            wanted = oracles.entropies(model, context.prompt_ids, context.thinking_ids)
            np.testing.assert_allclose(entropies[i], wanted, atol=tolerance)


@pytest.mark.parametrize(
    ("architecture", "budget"),
    [("llama", 1), ("qwen2", 50), ("qwen3", 200), ("llama", 200), ("qwen2", 4096), ("qwen3", 4096)],
)
def test_equals_a_full_forward_pass_for_each_exit(architecture, budget):
    model = tiny.model(architecture)
    assert Scorer(model).path is PackedPath
    assert_exact(model, budget, longest=40 if budget == 1 else 330)


@pytest.mark.parametrize(
    ("architecture", "options"),
    [
        ("mistral", {"sliding_window": None}),
        ("olmo2", {}),
        ("qwen3_moe", {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 16}),
        ("llama", {"rope_parameters": {"rope_type": "yarn", "factor": 2.0, "rope_theta": 1e4}}),
    ],
)
def test_the_other_fast_architectures(architecture, options):
    model = tiny.model(architecture, **options)
    assert Scorer(model).path is PackedPath
    assert_exact(model, 300)


def counting(model):
    tokens = []
    model.get_input_embeddings().register_forward_hook(lambda _, i, __: tokens.append(i[0].numel()))
    return tokens


@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_any_family_is_exact_with_each_token_passed_about_once(family, caplog):
    model, rng = tiny.family(family), random.Random(0)
    ids = [rng.randrange(5, 300) for _ in range(330)]
    probes = [Probe(tuple(ids[:3]), tuple(ids[3:9])), Probe((), tuple(ids[9:30]))]
    queries = [Query(exit, probe) for exit in (0, 1, 77, 150, 151, 240, 300) for probe in probes]
    scorer, tokens = Scorer(model, 200), counting(model)
    for entropy in True, False:
        tokens.clear()
        [found] = scorer.score([Context(ids[:30], ids[30:], entropy)], lambda *_: queries)
        assert sum(tokens) <= 1.5 * (330 + sum(query.probe.length for query in queries))
        for exit, (cue, target) in queries[entropy::2]:
            wanted = oracles.logp(model, [*ids[: 30 + exit], *cue], target)
            assert found[exit, (cue, target)].sum() == pytest.approx(wanted, abs=1e-3)
    assert "exact but slow" not in caplog.text


@pytest.mark.parametrize("family", ["gemma3_text", "lfm2"])
def test_forks_of_a_cache_give_entropies_and_own_tokens_too(family, monkeypatch):
    monkeypatch.setattr(forked, "_ROWS", 20)
    assert_exact(tiny.family(family), 50, longest=40)


def test_a_model_that_forgets_its_cache_takes_the_slow_path_and_says_so(caplog):
    model = tiny.model("gemma2", sliding_window=8)
    model.model.register_forward_pre_hook(
        lambda _, args, kwargs: (args, kwargs | {"past_key_values": None}), with_kwargs=True
    )
    assert_exact(model, 4096, longest=40)
    assert "exact but slow" in caplog.text


def test_the_kernel_for_devices_without_a_fused_one(monkeypatch):
    monkeypatch.setattr(packed, "attend", packed.attend_plainly)
    monkeypatch.setattr(packed, "_MAX_SCORES", 2**9)
    assert_exact(tiny.model(), 200)


@pytest.mark.parametrize("budget", [50, 4096])
def test_the_gpus_branch_is_exact_given_its_kernel(monkeypatch, budget):
    def flash_only(*args, **options):
        """cuDNN's kernel would misread the offsets that repeat."""
        assert torch.backends.cuda.flash_sdp_enabled()
        assert not torch.backends.cuda.cudnn_sdp_enabled()
        return oracles.varlen_attn(*args, **options)

    monkeypatch.setattr(packed, "has_varlen", lambda q: True)
    monkeypatch.setattr(packed, "varlen_attn", flash_only)
    assert_exact(tiny.model(), budget)


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not function.is_view and function.namespace != "prim":
            self.names.append(function.name())
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("store", [False, True])
def test_on_a_gpu_a_layers_kernel_calls_do_not_grow_with_the_probes(monkeypatch, store):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (9, 0))

    def calls(probes):
        runs = [Run(0, 7 * i, [1] * 12) for i in range(probes)]
        with FakeTensorMode():
            q, k, held = (
                torch.empty(1, heads, tokens, 64, dtype=torch.bfloat16, device="cuda")
                for heads, tokens in ((4, 12 * probes), (2, 12 * probes), (2, 4000))
            )
            path = PackedPath(None, [Context([], range(4000))], 4096)
            path.cache = dict.fromkeys((0, 1), (held, held))
            layout = packed.Branches(path, runs, store, q.device)
            layout.attend(0, q, k, k, 0.125, 0.0)  # The first layer also sends the indices.
            with Calls() as counted:
                assert layout.attend(1, q, k, k, 0.125, 0.0).shape == (12 * probes, 4, 64)
        return counted.names

    assert calls(2) == calls(300)
    assert calls(2).count("torch_attn::_varlen_attn") == 2
    assert len(calls(2)) <= 15


def test_a_model_in_training_is_scored_without_dropout_and_left_as_it_was():
    model = tiny.model(attention_dropout=0.5)
    model.set_attn_implementation("eager")
    model.gradient_checkpointing_enable()
    model.train()
    Scorer(model).score([Context([5, 6], [7])], lambda *_: [Query(1, Probe((8,), (9,)))])
    assert model.training
    assert model.config._attn_implementation == "eager"
    assert "forward" not in vars(model.lm_head)
    assert_exact(model, 4096, longest=40)


def test_a_flash_attention_policy_is_scored_without_its_kernel():
    model, query = tiny.model(), Query(2, Probe((8,), (9, 10)))
    wanted = oracles.logp(model, [5, 6, 7, 4, 8], [9, 10])
    model.config._attn_implementation = "flash_attention_2"
    [found] = Scorer(model).score([Context([5, 6], [7, 4, 3])], lambda *_: [query])
    assert found[query].sum() == pytest.approx(wanted, abs=1e-4)
    assert model.config._attn_implementation == "flash_attention_2"


def test_lora_adapters_count():
    from peft import LoraConfig, get_peft_model

    lora = LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear", init_lora_weights=False)
    assert_exact(get_peft_model(tiny.model(), lora), 200, longest=40)


def test_a_group_shares_its_prompt_and_its_first_probe():
    model, tokens = tiny.model(), []
    model.model.embed_tokens.register_forward_hook(lambda _, i, __: tokens.append(i[0].numel()))
    contexts = [Context(range(20), [30 + i] * 5) for i in range(4)]
    probe = Probe((1, 2), (3, 4))
    Scorer(model).score(contexts, lambda *_: [Query(0, probe), Query(5, probe)])
    assert tokens == [19 + 4 * 6, (1 + 4) * 3]


class Largest(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.elements = max(self.elements, result.numel())
        return result


def test_logits_are_never_held_for_a_whole_sequence():
    model = tiny.model(vocab_size=152_000)
    queries = [Query(exit, Probe((1,), tuple(range(200)))) for exit in (0, 600)]
    with Largest() as largest:
        Scorer(model).score([Context([1, 2], range(600), entropy=True)], lambda *_: queries)
    assert 152_000 < largest.elements <= head.max_logits(on_cpu=True) < 200 * 152_000
    assert head.chunk_rows(model.to("meta")) > 500  # An accelerator needs more rows to be busy.
