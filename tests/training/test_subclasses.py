"""A subclass of the trainer works as Python's do, and credit sees the run's own reward."""

import pytest
import torch
from datasets import Dataset
from trl import GRPOTrainer

from rredcot import Method, RREDCoTTrainer
from rredcot.credit.estimators.base import Estimate, Estimator
from rredcot.credit.estimators.none import NoEstimator
from rredcot.grading.rewards import Verifier
from tests.training.rigs import (
    END,
    ROLLOUTS,
    SUBGOALS,
    TOKENIZER,
    assert_same,
    build,
    encode,
    trained,
)

GRPO = Method(estimator=NoEstimator())


def test_an_override_gets_the_token_advantages_from_super_and_may_change_them(tmp_path):
    class Doubled(RREDCoTTrainer):
        def _generate_and_score_completions(self, inputs):
            batch = super()._generate_and_score_completions(inputs)
            assert batch["advantages"].shape == batch["completion_ids"].shape
            return batch | {"advantages": 2 * batch["advantages"]}

    assert_same(trained(tmp_path, Doubled).gradients[0], 2 * trained(tmp_path).gradients[0])


def test_an_override_may_make_token_advantages_of_its_own(tmp_path):
    def rising(base):
        class Rising(base):
            def _generate_and_score_completions(self, inputs):
                batch = super()._generate_and_score_completions(inputs)
                ramp = torch.arange(batch["completion_ids"].shape[1]) / 10
                return batch | {"advantages": batch["advantages"][:, None] * ramp}

        return Rising

    args = {"pad_to_multiple_of": None}
    assert_same(
        trained(tmp_path, rising(RREDCoTTrainer), method=GRPO, args=args).gradients[0],
        trained(tmp_path, rising(GRPOTrainer), args=args).gradients[0],
    )


def test_rewards_that_an_override_changes_are_the_ones_that_count(tmp_path):
    def shaped(base):
        class Shaped(base):
            def _calculate_rewards(self, *args):
                rewards = super()._calculate_rewards(*args)
                return rewards + torch.arange(len(rewards))[:, None] % 2  # It unties a group.

        return Shaped

    def build_with(base, **kwargs):
        twice = [lambda given, **_: given, lambda given, **_: [0.5] * len(given)]  # Of one name.
        return trained(tmp_path, shaped(base), reward=twice, **kwargs)

    ours, stock = build_with(RREDCoTTrainer, method=GRPO), build_with(GRPOTrainer)
    assert_same(ours.gradients[0], stock.gradients[0])
    assert [credit.trace.rollout.reward for credit in ours.credits[-4:]] == [1.5, 3.5, 1.5, 3.5]
    assert ours._logs["rewards"] == stock._logs["rewards"]


def test_credit_reads_the_tokens_that_an_override_samples(tmp_path):
    class Own(RREDCoTTrainer):
        def _generate(self, prompts):
            prompt_ids, completion_ids, *rest = GRPOTrainer._generate(self, prompts)
            return prompt_ids, [encode("So.\n") + ids for ids in completion_ids], *rest

    longer = {
        key: [("So.\n" + t, reward) for t, reward in group] for key, group in ROLLOUTS.items()
    }
    assert_same(
        trained(tmp_path, Own).gradients[0], trained(tmp_path, rollouts=longer).gradients[0]
    )


NO_SOLUTION = Dataset.from_dict({"prompt": ["2+3?"], "answer": ["5"]})
TEXTS = ["5\n\\boxed{5}", "It is 7\n\\boxed{7}", "So 2 and 3 make 5\n\\boxed{5}", "9\n\\boxed{9}"]


@pytest.mark.parametrize(
    ("reward", "peers"),
    [
        (lambda given, **_: given, ["It is 7\n", "So 2 and 3 make 5\n"]),
        (Verifier(), ["5\n", "So 2 and 3 make 5\n"]),
        ([Verifier(), lambda given, **_: [4 * each for each in given]], ["So 2 and 3 make 5\n"]),
    ],
    ids=["own", "verifier", "both"],
)
def test_a_row_without_a_solution_borrows_one_that_the_runs_reward_favours(tmp_path, reward, peers):
    rollouts = {"2+3?": list(zip([text + END for text in TEXTS], [0, 1, 1, 0], strict=True))}
    trainer = trained(
        tmp_path, rollouts=rollouts, reward=reward, dataset=NO_SOLUTION, method=SUBGOALS
    )
    assert [TOKENIZER.decode(ids) for ids in trainer.credits[3].trace.rollout.peers] == peers


def test_an_estimator_that_needs_no_answer_trains_without_that_column(tmp_path):
    class Later(Estimator):
        def read(self, trace, tools):
            return Estimate({"later": torch.arange(len(trace.segments)).numpy() + 1.0})

    bare = Dataset.from_dict({"prompt": list(ROLLOUTS)})
    found, wanted = (
        trained(tmp_path, dataset=dataset, method=Method(estimator=Later()))
        for dataset in (bare, None)
    )
    assert found.state.log_history[0]["credit/scored"] == 7
    assert_same(found.gradients[0], wanted.gradients[0])


def test_a_solution_that_a_rollout_func_returns_is_the_one_that_credit_reads(tmp_path):
    trainer = build(tmp_path, method=SUBGOALS)
    replay = trainer.rollout_func

    def with_solutions(prompts, trainer):
        return replay(prompts, trainer) | {"solution": ["2 and 3 are 5."] * len(prompts)}

    trainer.rollout_func = with_solutions
    trainer.train()
    assert {credit.trace.rollout.solutions for credit in trainer.credits} == {("2 and 3 are 5.",)}
