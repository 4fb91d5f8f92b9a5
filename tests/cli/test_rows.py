import json
from dataclasses import replace

import pytest

from rredcot.config.schema import check
from rredcot.data.rows import Row, Rows
from rredcot.data.sources import File
from rredcot.evaluation.evaluate import Evaluation
from rredcot.files import read_jsonl, write_jsonl
from rredcot.models.chat import Chat, Prompt
from rredcot.tasks.inputs import load_questions
from rredcot.training.dataset import as_dataset
from tests import tiny
from tests.cli.test_config import composed


class OwnSource:
    def load(self, *, need=None, seed=0, reject=None):
        return Rows([Row("a", "p", "")])


@pytest.fixture
def as_file(tmp_path):
    def as_file(*records):
        write_jsonl(tmp_path / "rows.jsonl", records)
        return "dataset=file", f"dataset.path={tmp_path / 'rows.jsonl'}"

    return as_file


def test_a_run_shows_its_columns_and_a_finished_prompt(cli, local, as_file, capsys):
    record = {"body": "B.", "question": "Q?", "options": ["x", "y"], "answer": "B", "level": 2}
    template = "model.prompt.user='{problem} ({level}) {options}'"
    run = cli("task=data", *local, *as_file(record, record), template)
    shown = capsys.readouterr().err
    for said in (
        "problem from body, question; answer from answer; choices from options. Left out: level.",
        "<|im_start|>user\nB.\n\nQ? (2) A. x\nB. y<|im_end|>",
        "1 rows repeat",
        "No row has a reference solution",
    ):
        assert said in shown
    assert len(json.loads((run / "summary.json").read_text())["data"]["fingerprint"]) == 64


def test_an_own_reward_needs_no_answers(cli, as_file):
    own = "reward=custom", "reward._target_=builtins.len"
    run = cli("task=data", *as_file({"prompt": "Write f.", "tests": ["assert f()"]}), *own)
    (record,) = read_jsonl(run / "data.jsonl")
    assert (record["answer"], record["tests"]) == ("", ["assert f()"])


def test_copies_are_one_question_before_the_limit(as_file, tmp_path, caplog):
    as_file(*({"problem": f"p{n // 32}", "answer": 1, "n": n % 2} for n in range(96)))
    benchmarks = {"b": File(path=str(tmp_path / "rows.jsonl")), "own": OwnSource()}
    evaluation = Evaluation(benchmarks=benchmarks, limit=2, max_tokens=8)
    config = replace(check(composed()), eval=evaluation, reward=len)
    questions = load_questions(config)
    assert [[row.id for row in rows] for rows in questions.values()] == [["0", "32"], ["a"]]
    assert "b has 93 copies of its 3 questions" in caplog.text
    questions = load_questions(
        replace(config, model=replace(config.model, prompt=Prompt(user="{problem} {n}")))
    )
    assert [row.id for row in questions["b"]] == ["0", "1"]


def test_the_trainer_gets_whole_prompts_and_every_answer():
    turns = {"role": "system", "content": "s"}, {"role": "user", "content": "p"}
    rows = [Row("a", "p", "", turns=turns), Row("b", "q", "1/2", other_answers=("0.5",))]
    chat = Chat(tiny.tokenizer(), Prompt(user="{problem}"))
    columns = as_dataset(rows, chat, extra=False).to_dict()
    assert columns["prompt"][0] == list(turns)
    assert (columns["answer"], columns["other_answers"]) == ([None, "1/2"], [[], ["0.5"]])
