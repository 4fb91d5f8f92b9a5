"""A user's reward gets a file's columns as they are, and a result that cannot train is refused."""

import json

import pytest

from rredcot import RredcotError
from rredcot.grading.calling import checked
from tests.cli.commands import ROWS, summary

MIXED = [5, "007", "true", 1e-12, [1, "a"], None]
calls = []


def keeps_its_arguments(completion_ids, **columns):
    calls.append(columns)
    return [float(ids[0]) for ids in completion_ids]


def test_columns_reach_a_reward_unchanged_in_training_and_in_evaluation(
    cli, small, tmp_path, capsys
):
    own = {"hash": 2**64 - 1, "prompts": "mine", "image": "a cat", "images": "two cats"}
    rows = [row | own | {"mixed": value} for row, value in zip(ROWS, MIXED, strict=True)]
    (tmp_path / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    calls.clear()
    run = cli(
        *(each for each in small if not each.startswith(("reward=", "dataset.path="))),
        *("dataset.path=rows.jsonl", "trainer.max_steps=3"),
        *("reward=custom", f"reward._target_={__name__}.keeps_its_arguments"),
        *("eval=file", "eval.benchmarks.file.path=rows.jsonl", "eval.by=reward", "eval.samples=1"),
    )
    assert summary(run)["steps"] == 3
    wanted = {row["id"]: repr(row["mixed"]) for row in rows}
    for in_training in True, False:
        made = [call for call in calls if (len(call["id"]) > 1) == in_training]
        found = {
            i: repr(v) for call in made for i, v in zip(call["id"], call["mixed"], strict=True)
        }
        assert found == wanted
        assert (made[0]["hash"][0], made[0]["image"][0]) == (2**64 - 1, "a cat")
        assert made[0]["prompts"][0][0]["role"] == "user"
    assert "`prompts` is the trainer's" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("result", "message"),
    [
        ([1.0, float("inf")], "returned inf"),
        ([-float("inf"), 0], "returned -inf"),
        ([1e39, 0], "finite number"),
        ({0: 0.5, 1: 0.5}, "Return a list"),
        ([{"score": 1}, {"score": 0}], "Return a list"),
        ({0.0, 1.0}, "Return a list"),
        ("01", "Return a list"),
    ],
)
def test_a_result_that_would_train_on_nonsense_names_its_reward(result, message):
    def mine(completions):
        return result

    with pytest.raises(RredcotError, match=f"The reward mine .*{message}|mine {message}"):
        checked(mine)(completions=["a", "b"])
