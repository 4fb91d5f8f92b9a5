"""What stock `GRPOTrainer` accepts either works, with the right credit, or is refused by name."""

from dataclasses import replace

import numpy as np
import pytest
from datasets import Dataset
from trl import GRPOTrainer

from rredcot import Method, Rollout, RredcotError, RREDCoTTrainer, redistribute
from rredcot.credit.estimators.base import Estimate, Estimator
from rredcot.credit.estimators.mc import MonteCarlo
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.segmenters import Segmenter
from rredcot.credit.sigma import Additive, Rule
from tests import oracles, tiny
from tests.training.rigs import (
    END,
    ROLLOUTS,
    SUBGOALS,
    TOKENIZER,
    assert_same,
    config,
    encode,
    trained,
    watched,
)
from tests.training.test_gradient import REUSED, UNIFORM, micro_batches

GRPO = Method(estimator=NoEstimator())
FIRST = dict([next(iter(ROLLOUTS.items()))])


def with_columns(folder, **columns):
    rows = {"prompt": list(FIRST), "answer": ["5"]} | {k: [v] for k, v in columns.items()}
    return trained(folder, rollouts=FIRST, dataset=Dataset.from_dict(rows))


@pytest.mark.parametrize("answer", [5, ["5"], [{"role": "assistant", "content": "5"}]])
def test_an_answer_may_be_a_number_a_list_or_a_turn(tmp_path, answer):
    assert_same(
        with_columns(tmp_path, answer=answer).gradients[0], with_columns(tmp_path).gradients[0]
    )


def test_a_solution_and_a_problem_need_not_be_text(tmp_path):
    turns = [{"role": "user", "content": "2+3?"}, {"role": "assistant", "content": "It is 5."}]
    for solution, text in (turns, "It is 5."), (5.5, "5.5"):
        rollout = with_columns(tmp_path, solution=solution, problem=23).credits[0].trace.rollout
        assert (rollout.solutions, rollout.problem) == ((text,), "23")


@pytest.mark.parametrize("answer", [None, float("nan"), " ", []])
def test_a_row_without_an_answer_gets_uniform_credit_and_is_counted(tmp_path, caplog, answer):
    trainer = with_columns(tmp_path, answer=answer)
    assert_same(trainer.gradients[0], trained(tmp_path, GRPOTrainer, FIRST).gradients[0])
    assert trainer.state.log_history[0]["credit/fallback/no_reference"] >= 3
    assert "no reference answer" in caplog.text


BARE = Dataset.from_dict({"prompt": list(ROLLOUTS)})
PICTURED = [{"role": "user", "content": [{"type": "image"}, {"type": "text", "text": "?"}]}]


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"args": {"remove_unused_columns": True}}, "remove_unused_columns"),
        ({"dataset": BARE.to_iterable_dataset().map(dict)}, "no column 'answer'"),
        ({"eval_dataset": {"held_out": BARE}}, "no column 'answer'"),
        ({"solution_column": "solutoin"}, "Did you mean 'solution'"),
        ({"tools": [len], "method": Method(estimator=MonteCarlo())}, "Remove `tools`"),
        ({"dataset": Dataset.from_list([{"prompt": PICTURED, "answer": "5"}] * 3)}, "images"),
        ({"reward": lambda gold, **_: gold}, "wants `gold`"),
        ({"reward": lambda **_: [1.0]}, "for 12 completions"),
        ({"reward": lambda given, **_: ["good"] * len(given)}, "a number, or None"),
    ],
)
def test_what_would_give_wrong_credit_is_refused_by_name(tmp_path, kwargs, message):
    with pytest.raises(RredcotError, match=message):
        trained(tmp_path, **kwargs)


def test_plain_grpo_needs_no_column_and_a_reward_no_kwargs(tmp_path):
    async def later(given):
        return given

    odd = BARE.add_column("answer", [{"tests": ["x"]}] * 3)
    wanted = trained(tmp_path, GRPOTrainer).gradients[0]
    for dataset, args, reward in (
        (BARE, {"remove_unused_columns": True}, later),
        (odd, {}, lambda given: given),
    ):
        found = trained(tmp_path, method=GRPO, dataset=dataset, args=args, reward=reward)
        assert_same(found.gradients[0], wanted)


@pytest.mark.full
@pytest.mark.parametrize(
    ("loss_type", "level"),
    [("cispo", "token"), ("sapo", "token"), ("luspo", "sequence"), ("vespo", "token")],
)
def test_trls_other_losses(tmp_path, loss_type, level):
    args = {"loss_type": loss_type, "importance_sampling_level": level, "epsilon_high": 1.05}
    args |= micro_batches(4) | REUSED | {"learning_rate": 1e-3}
    stock = trained(tmp_path, GRPOTrainer, args=args)
    for method in GRPO, UNIFORM:
        assert_same(trained(tmp_path, method=method, args=args).gradients[1], stock.gradients[1])
    # On policy, each is the policy gradient under the normaliser of a loss that has an oracle.
    twin = {"sapo": "grpo", "luspo": "dr_grpo"}.get(loss_type, "dapo")
    found, wanted = (
        trained(tmp_path, args=args | {"loss_type": name, "max_steps": 1}).gradients[0]
        for name in (loss_type, twin)
    )
    assert_same(found / found.norm(), wanted / wanted.norm())


def test_tools_and_an_environment_with_plain_grpo(tmp_path):
    class Counter:
        def reset(self, **_):
            return "Count."

        def add(self, step: int) -> int:
            """Add.

            Args:
                step: How much.
            """
            return step

    def reward(completion_ids, **_):
        return [float(ids[0]) for ids in completion_ids]

    args = {"max_steps": 1, "num_generations": 4, "per_device_train_batch_size": 4}
    found = []
    for cls, more in (GRPOTrainer, {}), (RREDCoTTrainer, {"method": GRPO}):
        settings = config(tmp_path, max_completion_length=6, **args)
        parts = {"processing_class": tiny.tokenizer("qwen3"), "environment_factory": Counter}
        trainer = watched(cls(tiny.model(), reward, settings, **parts, **more))
        trainer.train()
        found.append(trainer.gradients[0])
    assert_same(*found)


def test_an_environments_tokens_get_no_credit_and_take_none_away(tmp_path):
    own, reply = "First add.\n", "The sum is 5.\n\n"
    texts = [f"{own}{reply}So {i}.\nWait.\n\\boxed{{5}}{END}" for i in range(4)]
    rollouts = {
        "2+3?": [(t, float(i % 2)) for i, t in enumerate(texts)],
        "1+4?": [(t, 1.0) for t in texts],
    }
    masked = range(len(encode(own)), len(encode(own + reply)))

    def mask(text):
        return [int(i not in masked) for i in range(len(encode(text)))]

    stock, uniform, ours = (
        trained(tmp_path, rollouts=rollouts, env_mask=mask, **kwargs)
        for kwargs in ({"cls": GRPOTrainer}, {"method": UNIFORM}, {"method": SUBGOALS})
    )
    assert_same(uniform.gradients[0], stock.gradients[0])
    for credit, text in zip(ours.credits[:4], texts, strict=True):
        assert credit.segments[0] == own + reply
        assert not credit.per_token()[masked].any()
        assert credit.per_token().sum() == pytest.approx(credit.advantage * sum(mask(text)))
        assert len(set(credit.token_advantages)) > 1


@pytest.mark.parametrize("aggregation", ["sum_then_normalize", "normalize_then_sum"])
def test_equal_rewards_give_no_advantage_whatever_their_mean_rounds_to(tmp_path, aggregation):
    rollouts = {"2+3?": [(f"Line {i}.\nSo.\n\\boxed{{5}}{END}", 0.35) for i in range(8)]}
    args = {"num_generations": 8, "multi_objective_aggregation": aggregation}
    trainer = trained(tmp_path, rollouts=rollouts, args=args)
    assert not trainer.gradients[0].any()
    logged = trainer.state.log_history[0]
    assert (logged["credit/scored"], logged["skipped_rows"]) == (0, 1)
    assert "entropy" not in logged  # As formats.md says.


def test_rollouts_that_no_reward_rates_teach_nothing(tmp_path):
    trainer = trained(
        tmp_path, method=Method(sigma=Additive()), reward=lambda given, **_: [None] * len(given)
    )
    assert not trainer.gradients[0].any()
    assert trainer.state.log_history[0]["credit/fallback/no_reward"] == 12


def test_offloaded_checkpoints_give_the_same_gradient(tmp_path):
    args = {
        "gradient_checkpointing": True,
        "gradient_checkpointing_kwargs": {"offload": True, "use_reentrant": False},
    }
    assert_same(trained(tmp_path, args=args).gradients[0], trained(tmp_path).gradients[0])


class Values(Estimator):
    def read(self, trace, tools):
        return Estimate({"mine": np.arange(len(trace.boundaries))})


class Short(Rule):
    def sigma(self, delta, share, sign):
        return share[1:]


class Backwards(Segmenter):
    def boundaries(self, pieces, entropy):
        return [0, 3, 2, len(pieces)]


ROLLOUT = Rollout(encode("2+3?"), encode("a\nb\nc\n\\boxed{5}"), "5")


@pytest.mark.parametrize(
    "part", [{"estimator": Values()}, {"sigma": Short()}, {"segmenter": Backwards()}]
)
def test_a_part_of_ones_own_with_the_wrong_shape_is_named(part):
    with pytest.raises(RredcotError, match=type(*part.values()).__name__):
        redistribute(tiny.model(), TOKENIZER, [ROLLOUT], method=Method(**part))


def test_several_answers_add_their_probabilities():
    model, rollout = tiny.model(), replace(ROLLOUT, other_answers=("12",))
    [credit] = redistribute(model, TOKENIZER, [rollout]).credits
    prefix = [*rollout.prompt_ids, *encode("a\nb\nc\n")]
    each = [
        oracles.logp(model, prefix + probe["cue_ids"], probe["target_ids"])
        for probe in credit.record()["probes"].values()
    ]
    assert len(each) == 2
    assert credit.estimate.values["answer"][-1] == pytest.approx(np.logaddexp(*each), abs=1e-4)
