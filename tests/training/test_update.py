"""The update passes few tokens, and still gives the gradient of stock TRL."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from trl import GRPOTrainer

from rredcot import Method, RREDCoTTrainer
from rredcot.credit.estimators.none import NoEstimator
from rredcot.training import head, packing
from rredcot.training.packing import Pack, TrainingSample, schedule, tokens
from tests import oracles, tiny
from tests.training.rigs import ROLLOUTS, assert_same, build, encode, trained
from tests.training.test_gradient import REUSED, micro_batches

GROUPS = st.lists(
    st.tuples(st.integers(1, 80), st.lists(st.integers(1, 400), min_size=1, max_size=8)),
    max_size=10,
)


def grpo(budget=4096):
    return Method(estimator=NoEstimator(), token_budget=budget)


@given(GROUPS, st.integers(0, 2000), st.integers(1, 4))
def test_a_plan_passes_each_sample_once_within_the_budget_and_in_balance(groups, budget, ranks):
    samples = [
        TrainingSample((i,) * prompt, [7] * length)
        for i, (prompt, lengths) in enumerate(groups)
        for length in lengths
    ]
    indices = schedule([sample.size for sample in samples], budget, ranks)
    planned = [[[samples[i].size for i in each] for each in mine] for mine in indices]
    passes = [each for mine in planned for each in mine if each]
    assert sorted(i for mine in indices for each in mine for i in each) == [*range(len(samples))]
    assert all(len(each) == 1 or tokens(each) <= budget for each in passes)
    assert (len(planned), len({len(mine) for mine in planned})) == (ranks, 1)
    real = sum(len(s.prompt) + len(s.completion) for s in samples)
    assert sum(map(tokens, passes)) <= real
    assert max(sum(map(tokens, mine)) for mine in planned) <= 1.25 * real / ranks + 480


def passed(trainer):
    """Return the shape of each forward call with a gradient."""
    shapes = []

    def count(module, inputs):
        if torch.is_grad_enabled():
            shapes.append(tuple(inputs[0].shape))

    trainer.model.get_input_embeddings().register_forward_pre_hook(count)
    trainer.train()
    return shapes


def distinct_beginnings(sequences):
    return len({tuple(ids[: end + 1]) for ids in sequences for end in range(len(ids))})


@pytest.mark.parametrize("masked_queries", [0, 2, 256])
def test_what_samples_begin_with_is_passed_once_and_gives_each_its_own_gradient(
    tmp_path, monkeypatch, masked_queries
):
    monkeypatch.setattr(packing, "_MASKED_QUERIES", masked_queries)
    examples, model = (5, 6, 7, 8), build(tmp_path).model
    samples = [
        TrainingSample((*examples, 9, 10), [11, 12, 13]),
        TrainingSample((*examples, 14), [11, 12]),  # Another prompt.
        TrainingSample((*examples, 9, 10), [11, 12, 15, 13]),  # It parts from the first.
        TrainingSample((*examples, 9, 10), [11, 12, 13]),  # The first again.
        TrainingSample((*examples, 9, 10), [11]),  # The first's beginning.
        TrainingSample((*examples, 9), [10, 11]),  # The first's prompt, as a completion.
        TrainingSample((6, 7), [8]),
    ]
    pack = Pack(samples, model.device)
    assert pack.inputs["input_ids"].numel() == 8 + 2 + 2 + 0 + 0 + 2 + 2

    weights = list(model.parameters())

    def gradient(logps):
        loss = sum((number - 2.5) * each.sum() for number, each in enumerate(logps))
        return torch.cat([each.flatten() for each in torch.autograd.grad(loss, weights)])

    with pack.attention(model):
        found = [logps for logps, _ in pack.forward(model)]
    wanted = []
    for sample in samples:
        logits = model(torch.tensor([[*sample.prompt, *sample.completion[:-1]]])).logits[0]
        wanted.append(logits[len(sample.prompt) - 1 :].log_softmax(-1)[:, sample.completion].diag())
    torch.testing.assert_close(found, wanted)
    assert_same(gradient(found), gradient(wanted))


def test_only_rollouts_that_teach_are_passed_and_each_prompt_once(tmp_path):
    trainer = build(tmp_path, method=grpo())
    wanted = sum(
        len(encode(prompt)) - 1 + distinct_beginnings([encode(text) for text, _ in group])
        for prompt, group in list(ROLLOUTS.items())[:2]
    )
    assert passed(trainer) == [(1, wanted)]
    assert trainer.state.log_history[0]["update/tokens"] == wanted


def test_a_pass_is_within_the_budget_and_within_trls_own(tmp_path):
    assert max(width for _, width in passed(build(tmp_path, method=grpo(60)))) <= 60
    args = micro_batches(2) | {"pad_to_multiple_of": None}
    ours, stock = (
        max(rows * width for rows, width in passed(build(tmp_path, args=args, **kwargs)))
        for kwargs in ({"method": grpo()}, {"cls": GRPOTrainer})
    )
    assert ours <= stock


@pytest.mark.parametrize("budget", [1, 60])
@pytest.mark.parametrize(
    "extra",
    [
        {"loss_type": "bnpo", "gradient_checkpointing": True, "temperature": 0.7},
        {"loss_type": "dapo", "mask_truncated_completions": True, "entropy_coef": 0.1},
    ],
)
def test_any_budget_gives_stock_trls_weights(tmp_path, budget, extra):
    args = micro_batches(3) | REUSED | extra
    stock, ours = (
        trained(tmp_path, GRPOTrainer, args=args),
        trained(tmp_path, method=grpo(budget), args=args),
    )
    assert_same(ours.gradients[1], stock.gradients[1])
    torch.testing.assert_close(ours.model.state_dict(), stock.model.state_dict())


def test_the_adaptive_entropy_bonus_and_the_statistics_are_stock_trls(tmp_path):
    args = REUSED | {"use_adaptive_entropy": True, "entropy_target": 9.0, "entropy_coef": 0.1}
    stock, ours = (
        trained(tmp_path, GRPOTrainer, args=args),
        trained(tmp_path, method=grpo(60), args=args),
    )
    assert_same(ours.gradients[1], stock.gradients[1])
    assert ours.entropy_coef == stock.entropy_coef > 0.1
    wanted = {k: v for k, v in stock.state.log_history[1].items() if k != "step_time"}
    assert {k: ours.state.log_history[1][k] for k in wanted} == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize(
    ("architecture", "options"),
    [("mistral", {"sliding_window": 8}), ("lfm2", {"layer_types": ["conv", "full_attention"]})],
)
def test_a_model_that_cannot_pack_takes_one_rollout_at_a_time(tmp_path, architecture, options):
    ours = build(tmp_path, model=tiny.model(architecture, **options), method=grpo())
    stock = trained(tmp_path, GRPOTrainer, model=tiny.model(architecture, **options))
    assert len(passed(ours)) == 8
    assert_same(ours.gradients[0], stock.gradients[0])


@pytest.mark.parametrize("extra", [{"temperature": 0.7}, {"entropy_coef": 0.1}, {"bf16": True}])
def test_lora_with_its_frozen_head_gets_stock_trls_gradient(tmp_path, monkeypatch, extra):
    from peft import LoraConfig

    monkeypatch.setattr(head, "_PRODUCT", 352 * 50)
    monkeypatch.setattr(head, "_SOFTMAX", 352 * 7)
    stock, ours = (
        trained(tmp_path, args=extra, peft_config=LoraConfig(init_lora_weights=False), **kwargs)
        for kwargs in ({"cls": GRPOTrainer}, {"method": grpo()})
    )
    rough = 0.05 if "bf16" in extra else 1e-4
    assert (ours.gradients[0] - stock.gradients[0]).norm() < rough * stock.gradients[0].norm()


def test_the_frozen_head_is_a_log_softmax_even_where_the_target_is_certain():
    torch.manual_seed(0)
    weight, targets = torch.randn(50, 8), torch.arange(6)
    hidden = torch.cat([torch.randn(5, 8), 9 * weight[5:6]]).requires_grad_()
    exact = (hidden.double() @ weight.double().T / 0.7).log_softmax(-1)
    logps, entropies = head.FrozenHead.apply(hidden, weight, targets, 0.7)
    torch.testing.assert_close(logps, exact.diag().float())
    torch.testing.assert_close(entropies, -(exact.exp() * exact).sum(-1).float())
    found, wanted = (torch.autograd.grad(x.sum(), hidden)[0] for x in (logps, exact.diag()))
    assert ((found - wanted).norm(dim=1) <= 1e-3 * wanted.norm(dim=1) + 1e-12).all()


class Doubled(RREDCoTTrainer):
    def _compute_loss(self, model, inputs):
        return 2 * super()._compute_loss(model, inputs)


def test_what_cannot_be_dealt_out_anew_is_passed_padded_and_says_so(tmp_path, caplog):
    args = {"top_entropy_quantile": 0.5}
    stock, ours = (
        trained(tmp_path, GRPOTrainer, args=args),
        trained(tmp_path, method=grpo(), args=args),
    )
    assert_same(ours.gradients[0], stock.gradients[0])
    assert "top_entropy_quantile" in caplog.text
    args = REUSED | {"importance_sampling_level": "sequence", "learning_rate": 0.0}
    packed, padded = (
        trained(tmp_path, cls, args=args, supervised_weight=weight).gradients[1]
        for cls, weight in ((RREDCoTTrainer, 1.0), (Doubled, 2.0))
    )
    assert_same(padded, 2 * packed)
    assert "a subclass changes the loss" in caplog.text


def test_the_gpus_branch_gives_the_same_gradient_given_its_kernel(tmp_path, monkeypatch):
    wanted = trained(tmp_path, method=grpo()).gradients[0]
    monkeypatch.setattr(packing, "has_varlen", lambda q: True)
    monkeypatch.setattr(packing, "varlen_attn", oracles.varlen_attn)
    assert_same(trained(tmp_path, method=grpo()).gradients[0], wanted)


def test_vllms_top_k_support_follows_its_tokens(tmp_path):
    model = build(tmp_path).model
    supports = [np.array([[7, 9], [8, -1]]), np.array([[9, 10, 11]])]
    samples = [
        TrainingSample((5, 6), [7, 8], supports[0]),
        TrainingSample((5, 6), [9], supports[1]),
    ]
    pack = Pack(samples, model.device)
    with pack.attention(model):
        found = [logps.tolist() for logps, _ in pack.forward(model)]
    first = oracles.next_token_logps(model, [5, 6])[-1]
    assert found[0] == pytest.approx([first[[7, 9]].log_softmax(0)[0].item(), 0], abs=1e-5)
    assert found[1] == pytest.approx([first[9:12].log_softmax(0)[0].item()], abs=1e-5)
