from copy import deepcopy
from itertools import pairwise

import numpy as np
import pytest
import torch
from transformers import TrainerCallback
from trl import GRPOTrainer

from rredcot import Method, RredcotError
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.sigma import L1, Additive, Centered
from tests import oracles, tiny
from tests.training.rigs import ROLLOUTS, assert_same, build, encode, flat_gradient, trained

LOSS_TYPES = ("grpo", "bnpo", "dr_grpo", "dapo")
UNIFORM = Method(sigma=Centered(strength=0))
# Two updates on one batch, so that the second is off-policy and partly clipped.
REUSED = {"num_iterations": 2, "max_steps": 2, "learning_rate": 0.01, "epsilon": 0.03}


def micro_batches(size):
    return {"per_device_train_batch_size": size, "gradient_accumulation_steps": 12 // size}


@pytest.mark.parametrize("level", ["token", "sequence"])
@pytest.mark.parametrize("loss_type", LOSS_TYPES)
def test_uniform_sigma_gives_the_loss_and_gradient_of_stock_trl(tmp_path, loss_type, level):
    args = {"loss_type": loss_type, "importance_sampling_level": level} | micro_batches(4) | REUSED
    stock = trained(tmp_path, GRPOTrainer, args=args)
    for method in UNIFORM, Method(estimator=NoEstimator()):
        ours = trained(tmp_path, method=method, args=args)
        for step in 0, 1:
            assert_same(ours.gradients[step], stock.gradients[step])
            losses = [t.state.log_history[step]["loss"] for t in (ours, stock)]
            assert losses[0] == pytest.approx(losses[1], abs=1e-6)
        assert ours.state.log_history[0]["skipped_rows"] == pytest.approx(1 / 3)


@pytest.mark.parametrize("extra", [{"beta": 0.1}, {"entropy_coef": 0.1}])
def test_rows_without_advantage_stay_when_another_term_needs_them(tmp_path, extra):
    from transformers import AutoModelForCausalLM

    folder = tiny.save(tmp_path / "model")
    stock, ours = (
        trained(
            tmp_path, model=AutoModelForCausalLM.from_pretrained(folder), args=REUSED | extra, **k
        )
        for k in ({"cls": GRPOTrainer}, {"method": UNIFORM})
    )
    assert_same(ours.gradients[1], stock.gradients[1])


def token_weights(model, prompt, text, advantage):
    """A·σ_t·n/len_t from the paper's Algorithm 1 and its L1 norm, with no code of the project."""
    ids = encode(text)
    thinking = text.split("</think>")[0] if "</think>" in text else text.split("\\boxed")[0]
    lines = thinking.removesuffix("<|im_end|>").splitlines(keepends=True)
    cuts = np.cumsum([0, *(len(encode(line)) for line in lines)])
    closing = "\n\nFinal answer:\n\\boxed{"
    probes = [(closing, "5}"), ("\n\nHere is the full solution.\n\n", "It is 5.")]
    values = np.zeros(len(cuts))
    for cue, target in probes:
        whole, count = encode(cue + target), len(encode(target))
        prefixes = [encode(prompt) + ids[:cut] + whole[:-count] for cut in cuts]
        values += [oracles.logp(model, prefix, whole[-count:]) for prefix in prefixes]
    delta, weights = np.diff(values), torch.full((len(ids),), advantage)
    for (start, end), d in zip(pairwise(cuts), delta, strict=True):
        sigma = np.sign(advantage) * d / np.abs(delta).sum()
        weights[start:end] = advantage * sigma * cuts[-1] / (end - start)
    return weights


def papers_gradient(model, old, level, loss_type, epsilon):
    sums, lengths = [], []
    for prompt, group in ROLLOUTS.items():
        rewards = torch.tensor([reward for _, reward in group])
        advantages = (rewards - rewards.mean()) / (rewards.std() + 1e-4)
        for (text, _), advantage in zip(group, advantages.tolist(), strict=True):
            ids, start = encode(text), len(encode(prompt))
            logits = model(torch.tensor([encode(prompt) + ids])).logits[0, start - 1 : -1]
            logps = logits.log_softmax(-1)[range(len(ids)), ids]
            log_ratio = logps - torch.tensor(oracles.token_logps(old, encode(prompt), ids))
            ratio = log_ratio.exp()
            if level == "sequence":
                ratio = log_ratio.mean().exp().detach() * (logps - logps.detach()).exp()
            weights = token_weights(old, prompt, text, advantage)
            clipped = ratio.clamp(1 - epsilon, 1 + epsilon)
            sums.append(-torch.min(ratio * weights, clipped * weights).sum())
            lengths.append(len(ids))
    sums, lengths = torch.stack(sums), torch.tensor(lengths)
    by_tokens = sums.sum() / lengths.sum()
    losses = {"grpo": (sums / lengths).mean(), "dr_grpo": sums.mean() / 40}
    model.zero_grad()
    losses.get(loss_type, by_tokens).backward()
    return flat_gradient(model)


@pytest.mark.parametrize("level", ["token", "sequence"])
@pytest.mark.parametrize("loss_type", LOSS_TYPES)
def test_redistributed_credit_gives_the_gradient_of_the_papers_equation(tmp_path, loss_type, level):
    args = {"loss_type": loss_type, "importance_sampling_level": level} | REUSED
    trainer, states = (
        build(tmp_path, method=Method(estimator=Reference(), sigma=L1()), args=args),
        [],
    )

    class Keep(TrainerCallback):
        def on_step_begin(self, *args, model, **kwargs):
            states.append(deepcopy(model.state_dict()))

    trainer.add_callback(Keep())
    trainer.train()
    for step, state in enumerate(states):
        model = tiny.model()
        model.load_state_dict(state)
        wanted = papers_gradient(model, tiny.model(), level, loss_type, REUSED["epsilon"])
        assert_same(trainer.gradients[step], wanted)
    assert 0 < trainer.state.log_history[1]["clip_ratio/region_mean"] < 1
    uniform = trained(tmp_path, method=UNIFORM, args=args).gradients[0]
    assert (trainer.gradients[0] - uniform).norm() > 0.3 * uniform.norm()


@pytest.mark.parametrize("loss_type", ["grpo", "dr_grpo", "dapo"])
def test_micro_batches_do_not_change_the_gradient(tmp_path, loss_type):
    whole = trained(tmp_path, args={"loss_type": loss_type}).gradients[0]
    for size, extra in (
        (1, {}),
        (3, {"pad_to_multiple_of": 8}),
        (6, {"gradient_checkpointing": True}),
    ):
        split = trained(tmp_path, args={"loss_type": loss_type} | micro_batches(size) | extra)
        assert_same(split.gradients[0], whole)


def test_only_rollouts_whose_advantage_can_use_sigma_are_scored(tmp_path):
    logged = trained(tmp_path).state.log_history[0]
    assert (logged["credit/scored"], logged["credit/fallback/zero_advantage"]) == (7, 4)
    assert logged["credit/fallback/no_thinking"] == 1
    additive = trained(tmp_path, method=Method(sigma=Additive())).state.log_history[0]
    assert (additive["credit/scored"], additive["skipped_rows"]) == (11, 0)


@pytest.mark.parametrize("loss_type", LOSS_TYPES)
def test_a_batch_that_is_all_truncated_and_masked_has_no_gradient(tmp_path, loss_type):
    rollouts = {"2+3?": [("a\nb", 1.0), ("c", 0.0), ("d\ne\nf", 0.0), ("g", 1.0)]}
    args = {"loss_type": loss_type, "mask_truncated_completions": True}
    trainer = trained(tmp_path, rollouts=rollouts, args=args)
    logged = trainer.state.log_history[0]
    assert (logged["loss"], logged["credit/fallback/masked"]) == (0, 4)
    assert not trainer.gradients[0].any()


def test_padding_gets_no_credit(tmp_path):
    [batch] = trained(tmp_path)._buffered_inputs
    padding = batch["completion_mask"] == 0
    assert padding.any()
    assert not batch["advantages"][padding].any()


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"answer_column": "gold"}, "no column 'gold'"),
        ({"args": {"importance_sampling_level": "seq"}}, "none of token, sequence"),
        (
            {"args": REUSED | {"importance_sampling_level": "sequence", "beta": 0.1}},
            "use_bias_correction_kl=false",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(tmp_path, kwargs, message):
    with pytest.raises(RredcotError, match=message):
        build(tmp_path, **kwargs)


def test_the_trainers_own_evaluation_still_works(tmp_path):
    trainer = trained(tmp_path, args={"per_device_eval_batch_size": 4})
    metrics = trainer.evaluate(trainer.train_dataset.select([0]))
    assert metrics["eval_credit/scored"] == 3
