"""What a run is trained and evaluated by: a task's scorer, a user's reward, or DAPO's."""

from dataclasses import replace

import pytest
from trl.rewards import get_soft_overlong_punishment

from rredcot.cli import traces
from rredcot.cli.config import check
from rredcot.cli.overrides import lenient
from rredcot.data.reasoning_gym import ReasoningGym
from rredcot.data.rows import Row
from rredcot.grading.rewards import Overlong, Sum, Verifier
from rredcot.training.arguments import grpo_config, with_global_batch
from tests.cli.commands import lines, summary
from tests.cli.test_config import composed

OWN = ["reward=custom", f"reward._target_={__name__}.mine"]
FILE = ["eval=file", "eval.benchmarks.file.path=unread.jsonl"]
GYM = ["dataset=reasoning_gym", "dataset.task=spell_backward"]


def mine(completion_ids):
    return [float(ids[0] % 2) for ids in completion_ids]


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (FILE, None),
        ([*FILE, "reward=[verifier,overlong]"], None),
        ([*FILE, *OWN], "mine"),
        ([*FILE, *OWN, "eval.by=verifier"], None),
        (["eval=math500", *OWN], None),
        (["eval=math500", *OWN, "eval.by=reward"], "mine"),
        (GYM, "task_score"),
        ([*GYM, "reward=[verifier,overlong]"], "task_score"),
        ([*GYM, "reward=probability"], "task_score"),
        ([*GYM, *OWN], "mine"),
        ([*GYM, "eval=math500"], None),
        ([*GYM, *FILE], None),
    ],
)
def test_what_grades_a_benchmark_with_answers(command, expected):
    config = check(composed(*lenient(command)))
    (name,) = config.eval.benchmarks
    rows = [Row("q", "What is 1 + 1?", "2")]
    reward = config.eval.reward_for(name, rows, config.chosen_reward, config.verifier)
    assert (reward and getattr(reward, "func", reward).__name__) == expected


def test_a_task_is_trained_and_evaluated_by_its_scorer(cli, small):
    others = without_data(small)
    run = cli(*others, *GYM, "dataset.limit=8", "eval.samples=1", "eval.curve=2", "eval.every=1")
    assert "rewards/task_score/mean" in lines(run / "metrics.jsonl")[0]
    assert summary(run)["benchmarks"]["held_out"]["graded_by"] == "reward"
    assert all("eval/curve/reward" in line for line in lines(run / "evaluations.jsonl"))


def test_the_overlong_penalty_is_trls():
    ids = [[0] * length for length in range(30)]
    assert Overlong(max_length=20)(ids) == pytest.approx(get_soft_overlong_punishment(20, 4)(ids))


@pytest.mark.parametrize("ranks", [1, 8])
def test_dapo_makes_sixteen_updates_from_a_generation_so_that_clipping_can_act(ranks, monkeypatch):
    config = check(composed("+experiment=dapo"))
    monkeypatch.setattr("trl.GRPOConfig.world_size", ranks)
    args = grpo_config(with_global_batch(config.trainer, config.prompts_per_step, ranks))
    assert args.steps_per_generation == 16 * args.gradient_accumulation_steps
    assert [type(part) for part in Sum.of(config.reward).parts] == [Verifier, Overlong]


@pytest.mark.parametrize("problem", [{"text": "Add."}, 7, [6, 8]])
def test_a_problem_column_that_is_no_text_gives_way_to_the_prompt(problem):
    batch = {"prompts": ["Reduce 6/8."] * 2, "problem": [problem] * 2, "answer": ["3/4"] * 2}
    assert Verifier()(completions=[r"\boxed{3/4}", r"\boxed{6/8}"], **batch) == [1, 0]


def without_data(small):
    return [each for each in small if not each.startswith(("reward=", "dataset"))]


@pytest.mark.parametrize(("score", "reward"), [(0.05, "verifier"), (1.0, "probability")])
def test_in_training_only_the_scorers_full_credit_is_right(cli, small, monkeypatch, score, reward):
    monkeypatch.setattr(ReasoningGym, "_score", lambda *_: score)
    words = "dataset.limit=8", "eval=none", "trainer.max_steps=1", f"reward={reward}"
    run = cli(*without_data(small), *GYM, *words)
    (metrics,) = lines(run / "metrics.jsonl")
    assert metrics["groups/all_right"] == metrics["accuracy"] == (score == 1)
    assert {line["correct"] for line in lines(run / "credit.jsonl")} == {score == 1}


def test_a_task_judges_its_traces_outside_training(local):
    config = check(
        composed(*lenient(["task=credit", *without_data(local), *GYM, "dataset.limit=2"]))
    )
    chat, (row, _) = config.model.chat(), config.dataset.load().kept
    answers = "7", row.answer
    row = replace(row, answer="7")  # The verifier would go by this.
    rows = [replace(row, completion=f"</think>\\boxed{{{answer}}}") for answer in answers]
    labels, _ = traces.label([(row, traces.read_trace(row, chat)) for row in rows], config, chat)
    assert [label["correct"] for label in labels] == [False, True]


@pytest.mark.parametrize(
    "command", ["estimator=mc", "task=credit estimator=mc", "task=analysis analysis=variance"]
)
def test_continuations_are_not_left_to_the_maths_grader(cli, local, command):
    with pytest.raises(SystemExit, match="grades continuations by the verifier"):
        cli(*without_data(local), *GYM, *command.split())
