"""An estimator or a rule that learns: what it sees, and that its state survives."""

import re
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from trl import GRPOTrainer

from rredcot import Method, Rollout, RredcotError, redistribute
from rredcot.credit.estimators.base import Estimate, Estimator
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.sigma import Centered
from rredcot.credit.state import CreditState
from tests import tiny
from tests.cli.commands import ROOT, finish_forked, lines, weights
from tests.training.rigs import ROLLOUTS, TOKENIZER, assert_same, encode, trained

REWARDS = [reward for group in ROLLOUTS.values() for _, reward in group]


class Counting(Estimator):
    wants_ties = True

    def initial_state(self):
        return {"rewards": np.zeros(0)}

    def read(self, trace, tools):
        seen = len(tools.state["rewards"])
        tools.state["spoilt"] = True
        return Estimate({"seen": np.arange(len(trace.segments)) + float(seen)})

    def observe(self, state, batch):
        rewards = [credit.trace.rollout.reward for credit in batch]
        return state | {"rewards": np.append(state["rewards"], rewards)}

    def metrics(self, state):
        return {"seen": len(state["rewards"])}


def test_an_estimator_sees_rewards_and_ties_after_its_credit_and_never_evaluation(tmp_path):
    args = {"max_steps": 2, "per_device_eval_batch_size": 4}
    trainer = trained(tmp_path, method=Method(estimator=Counting()), args=args)
    assert [line["credit/seen"] for line in trainer.state.log_history[:2]] == [12, 24]
    tied = trainer.credits[-1]
    assert (tied.advantage, tied.delta[0], tied.trace.rollout.sibling_rewards) == (0, 12, (1, 1, 1))
    trainer.evaluate(trainer.train_dataset.select([0]))
    assert trainer.credits[0].delta[0] == 24
    assert list(trainer.credit_state.estimator) == ["rewards"]
    assert trainer.credit_state.estimator["rewards"].tolist() == 2 * REWARDS


class LeaveOneOut(Centered):
    def rollout_advantage(self, rollout, advantage, state):
        return rollout.reward - np.mean(rollout.sibling_rewards)


@pytest.mark.parametrize("parts", [{}, {"estimator": NoEstimator()}])
def test_a_rule_may_replace_the_advantage_with_or_without_an_estimator(tmp_path, parts):
    """With 4 rollouts, the leave-one-out advantage is 4/3 of the unscaled one."""
    ours = trained(tmp_path, method=Method(sigma=LeaveOneOut(strength=0), **parts))
    stock = trained(tmp_path, GRPOTrainer, args={"scale_rewards": "none"})
    assert_same(ours.gradients[0], stock.gradients[0] * 4 / 3)


def in_a_loop(method, state=None):
    rollouts = [Rollout(encode("?"), encode("a\nb\n\\boxed{5}"), "5", reward=r) for r in (1, 0)]
    return redistribute(tiny.model(), TOKENIZER, rollouts, [1, -1], method=method, state=state)


def test_a_loop_of_ones_own_passes_the_state_on():
    class ByRewardAndStep(Centered):
        def initial_state(self):
            return 0

        def segment_advantages(self, inputs):
            return inputs.share * (inputs.trace.rollout.reward + 10 * inputs.state)

        def observe(self, state, batch):
            return state + 1

    method = Method(sigma=ByRewardAndStep())
    first = in_a_loop(method)
    second = in_a_loop(method, first.state)
    assert [each[0] for each in first.advantages + second.advantages] == [1, 0, 11, 10]
    assert (first.state.rule, second.state.rule) == (1, 2)


def test_plain_data_comes_back_as_it_was():
    state = {3: (np.float32(0.1), np.arange(3), "a"), "b": [torch.ones(2), None, np.bool_(True)]}
    assert repr(CreditState.from_bytes(CreditState(rule=state).to_bytes()).rule) == repr(state)


@dataclass
class Fit:
    slope: float


@pytest.mark.parametrize(
    ("learnt", "message"),
    [(Fit(1.0), "cannot be saved"), (lambda: 0, "cannot be saved"), (None, "returned None")],
)
def test_a_state_that_a_resume_would_lose_is_refused_at_the_first_batch(learnt, message):
    class Forgetful(Centered):
        def initial_state(self):
            return 0

        def observe(self, state, batch):
            return learnt

    with pytest.raises(RredcotError, match=message):
        in_a_loop(Method(sigma=Forgetful()))


@pytest.mark.full
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_documented_rule_resumes_to_an_unbroken_runs_weights(cli, small, tmp_path, ranks):
    page = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    example = re.search(r"# running_baseline\.py\n.*?(?=```)", page, re.S)[0]
    (tmp_path / "running_baseline.py").write_text(example)
    command = [*small, "sigma=bounded", "sigma._target_=running_baseline.RunningBaseline"]
    # On two ranks, one of the three groups of a step is split between them.
    command += [f"trainer.per_device_train_batch_size={6 // ranks}", "resume=true"]

    def train(steps, folder):
        arguments = [*command, f"trainer.max_steps={steps}"]
        if ranks == 1:
            return cli(*arguments, output=folder)
        finish_forked(*arguments, f"output_dir={folder}", ranks=ranks)
        return tmp_path / folder

    unbroken = train(4, "unbroken")
    train(2, "stopped")
    stopped = train(4, "stopped")
    assert weights(stopped / "final").equal(weights(unbroken / "final"))
    steps = lines(stopped / "metrics.jsonl")
    wanted = steps[0]["reward"]
    for step in steps:
        wanted = 0.9 * wanted + 0.1 * step["reward"]
        assert step["credit/running_mean"] == pytest.approx(wanted, rel=1e-4)
