"""Rewards of one's own, rows with no answer, and evaluating what a run has saved."""

import json

import pytest

from tests.cli.commands import lines, summary

MINE = """
def passes(completion_ids, tests):
    return [float(ids[0] % 2 == each[0]) for ids, each in zip(completion_ids, tests)]

def misspelt(completions, test):
    return test

def documented(
    prompts, completions, completion_ids, trainer_state, log_metric, log_extra, id, problem,
    answer, other_answers, solution, solutions, thinking_open, tests, bound, optional=None,
):
    return [bound] * len(completions)

def factory():
    return passes
"""
OWN = ["reward._target_=own_rewards.passes"]


@pytest.fixture
def tasks(tmp_path):
    (tmp_path / "own_rewards.py").write_text(MINE)
    rows = [{"prompt": f"Write function {i}.", "tests": [i % 2]} for i in range(6)]
    (tmp_path / "tasks.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return ["dataset.path=tasks.jsonl", "eval=file", "eval.benchmarks.file.path=tasks.jsonl"]


@pytest.mark.full
def test_rows_with_no_answer_train_and_are_evaluated_by_the_users_reward(cli, small, tasks, capsys):
    run = cli(*small, *tasks, "reward=custom", *OWN)
    output = capsys.readouterr()
    assert "the run's own reward" in output.out
    assert "no reference answer" in output.err
    assert any(line["grad_norm"] > 0 for line in lines(run / "metrics.jsonl"))
    samples, found = lines(run / summary(run)["samples"]), summary(run)["benchmarks"]["file"]
    mean = sum(sample["reward"] for sample in samples) / len(samples)
    assert 0 < mean < 1
    assert (
        found["metrics"]["reward"]["mean"] == pytest.approx(mean) == summary(run)["accuracy_after"]
    )
    table = cli("task=report", "report.runs=run", output="table") / "table_best.md"
    assert "own reward" in table.read_text()


@pytest.mark.parametrize(
    ("reward", "words", "message"),
    [
        ("misspelt", [], "`test`, but for the dataset it gets only .*tests"),
        ("misspelt", ["task=eval"], "`test`, but for row .* of the benchmark file"),
        ("documented", [], "`bound`.*give it a value"),
        ("passes", ["eval.benchmarks.file.path=bare.jsonl"], "`tests`, but for row b of the"),
    ],
)
def test_an_argument_that_a_reward_will_not_get_is_named_before_weights_load(
    cli, small, tasks, tmp_path, monkeypatch, reward, words, message
):
    monkeypatch.setattr("rredcot.models.model.Model.load", lambda *_, **__: pytest.fail("loaded"))
    rows = [{"id": "a", "prompt": "Write it.", "tests": [0]}, {"id": "b", "prompt": "Again."}]
    (tmp_path / "bare.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    with pytest.raises(SystemExit, match=message):
        cli(*small, *tasks, "reward=custom", f"reward._target_=own_rewards.{reward}", *words)


@pytest.mark.full
def test_a_reward_gets_every_argument_that_the_docs_name(cli, small, tasks):
    reward = ["reward=custom", "reward._target_=own_rewards.documented", "reward.bound=0.25"]
    run = cli(*small, *tasks, *reward, "trainer.max_steps=1")
    assert [line["reward"] for line in lines(run / "metrics.jsonl") if "reward" in line] == [0.25]
    assert summary(run)["benchmarks"]["file"]["metrics"]["reward"]["mean"] == 0.25


def test_a_factory_with_no_annotation_is_told_to_get_one(cli, small, tasks):
    with pytest.raises(SystemExit, match="annotate it `-> Callable`"):
        cli(*small, *tasks, "reward=custom", "reward._target_=own_rewards.factory")


def test_several_rewards_are_weighed_and_each_logged(cli, small):
    rewards = [
        "reward=[open_rs,probability]",
        "reward.weights=[2,0.5]",
        "reward.open_rs.wrong=[3,3]",
    ]
    run = cli(
        *(word for word in small if word != "reward=probability"), *rewards, "trainer.max_steps=1"
    )
    [line] = lines(run / "metrics.jsonl")
    assert line["rewards/OpenRs/mean"] == 6
    assert line["reward"] == pytest.approx(12 + 0.5 * line["rewards/Probability/mean"])
    recorded = [record["reward"] for record in lines(run / "credit.jsonl")]
    assert sum(recorded) / 4 == pytest.approx(line["reward"])


@pytest.mark.full
def test_one_command_evaluates_each_checkpoint_of_a_lora_run(cli, small, rows_file):
    lora = ["model.lora.rank=4", "model.lora.targets=q_proj", "trainer.learning_rate=0.3"]
    benchmark = ["eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.samples=1"]
    run = cli(*small, *lora, "trainer.save_steps=1")
    each = cli("task=eval", "checkpoints_of=run", *benchmark, output="each")
    assert list(summary(each / "table")["methods"]) == ["step-1", "step-2"]

    def completions(folder):
        return [sample["completion"] for sample in lines(folder / "samples.jsonl")]

    for name in "final", "final/adapter":
        one = cli(
            *small, *benchmark, "task=eval", f"model.path={run / name}", output=name + "-eval"
        )
        assert completions(one) == completions(each / "step-2") != completions(each / "step-1")


def test_epochs_on_the_command_line_are_what_counts(cli, small):
    command = [word for word in small if "max_steps" not in word]
    assert summary(cli(*command, "trainer.num_train_epochs=1"))["steps"] == 3


def test_lenient_extraction_is_asked_for_and_named(cli, tmp_path, capsys):
    (tmp_path / "a.jsonl").write_text('{"answer": "7", "completion": "We get 3, and then 7."}\n')
    command = ["task=grade", "dataset=file", "dataset.path=a.jsonl"]
    assert summary(cli(*command))["correct"] == 0
    found = summary(cli(*command, "grade.extraction=lenient", output="lenient"))
    assert (found["correct"], found["extraction"]) == (1, "lenient")
    assert "lenient extraction" in capsys.readouterr().out


def test_a_set_that_mostly_has_answers_loses_its_other_rows_unless_asked(cli, tmp_path, tasks):
    rows = [{"problem": f"p{i}", "answer": str(i) if i else None} for i in range(3)]
    (tmp_path / "mixed.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    command = ["task=data", "dataset=file", "dataset.path=mixed.jsonl", "reward=custom", *OWN]
    assert summary(cli(*command))["dropped"] == {"no_answer": 1}
    assert summary(cli(*command, "needs_answers=false", output="all"))["kept"] == 3
