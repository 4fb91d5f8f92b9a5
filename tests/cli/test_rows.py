import logging.config
from dataclasses import replace

import pytest

from rredcot.cli.config import check
from rredcot.cli.inputs import load_questions, load_rows
from rredcot.data.rows import Row, Rows
from rredcot.data.sources import File
from rredcot.errors import RredcotError
from rredcot.evaluation.evaluate import Evaluation
from rredcot.files import read_jsonl, write_jsonl
from rredcot.models.chat import Chat, Prompt
from rredcot.runs.folder import RunFolder
from rredcot.training.dataset import as_dataset
from tests import tiny
from tests.cli.commands import summary
from tests.cli.test_config import composed

UNREADABLE = r"\frac{1}{ \unknown"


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
        "No row has a reference solution",
    ):
        assert said in shown
    assert len(summary(run)["data"]["fingerprint"]) == 64


def test_a_column_that_may_belong_to_the_problem_is_asked_about(as_file, local):
    command = [*local[:2], *as_file({"question": "Output?", "code": "print(2)", "answer": 2})]
    with pytest.raises(RredcotError, match=r"dataset\.columns\.problem=\[question,code\]"):
        load_rows(check(composed(*command)), None)
    for settled in "dataset.columns.problem=[question]", "model.prompt.user='{code} {problem}'":
        assert load_rows(check(composed(*command, settled)), None).kept[0].problem == "Output?"


def test_a_benchmark_keeps_the_doubtful_golds_that_training_drops(as_file):
    sound = {"problem": "1 + 1?", "solution": r"\boxed{2}"}
    command = as_file(sound, {"problem": "1 - 3?", "solution": r"It is $-\boxed{2}$."})
    assert load_rows(check(composed(*command)), None).dropped == {"piece_of_answer": 1}
    assert len(load_questions(check(composed(*command, "task=eval")))["rows"]) == 2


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
    assert "b has 93 copies" in caplog.text
    questions = load_questions(
        replace(config, model=replace(config.model, prompt=Prompt(user="{problem} {n}")))
    )
    assert [row.id for row in questions["b"]] == ["0", "1"]


def test_the_trainer_gets_whole_prompts_and_every_answer():
    turns = {"role": "system", "content": "s"}, {"role": "user", "content": "p"}
    rows = [Row("a", "p", "", turns=turns), Row("b", "q", "1/2", other_answers=("0.5",))]
    chat = Chat(tiny.tokenizer(), Prompt(user="{problem}"))
    columns = as_dataset(rows, chat).to_dict()
    assert columns["prompt"][0] == list(turns)
    assert (columns["answer"], columns["other_answers"]) == ([None, "1/2"], [[], ["0.5"]])


@pytest.mark.full
def test_the_data_task_audits_the_golds(cli, as_file, capsys, monkeypatch):
    records = [
        {"problem": "a?", "answer": "4", "solution": r"It is $\boxed{4}$."},
        {"problem": "b?", "answer": "4", "solution": r"It is $\boxed{5}$."},
        {"problem": "c?", "answer": UNREADABLE, "solution": "No box."},
    ]
    assert summary(cli("task=data", *as_file(*records)))["golds"] == {
        "verifier": "strict",
        "rows": 3,
        "checked": 3,
        "unreadable": 1,
        "unreadable_examples": [{"id": "2", "answer": UNREADABLE}],
        "solutions_checked": 2,
        "failing_solutions": 1,
        "failing_examples": [{"id": "1", "answer": "4", "status": "wrong", "read": "5"}],
    }
    shown = capsys.readouterr().out
    assert "The verifier strict cannot read 1 of the 3 answers" in shown
    assert "1 of the 2 worked solutions" in shown
    assert "'status': 'wrong', 'read': '5'" in shown

    monkeypatch.setattr("rredcot.cli.tasks.data._SAMPLE_ROWS", 2)
    run = cli("task=data", *as_file(*records), "verifier=math_verify", output="sampled")
    assert [summary(run)["golds"][key] for key in ("verifier", "checked")] == ["math_verify", 2]


@pytest.mark.parametrize(
    ("name", "record"),
    [
        ("solution", {"answer": "4", "solution": "Add them."}),
        ("generated_solution", {"answer": "4", "generated_solution": "Add them."}),
        ("reward_model.ground_truth", {"reward_model": {"ground_truth": "4"}}),
    ],
)
def test_a_template_that_shows_the_reference(as_file, local, caplog, name, record):
    command = [*local[:2], *as_file({"problem": "2 + 2?", **record})]
    command.append(f"model.prompt.user='{{problem}} {{{name}}}'")
    load_rows(check(composed(*command)), None)
    assert f"{{{name}}} in model.prompt shows the model the references" in caplog.text
    with pytest.raises(RredcotError, match=r"benchmark rows.*model\.prompt\.allow_solution=true"):
        load_questions(check(composed(*command, "task=eval")))
    allowed = check(composed(*command, "task=eval", "model.prompt.allow_solution=true"))
    assert len(load_questions(allowed)["rows"]) == 1


def test_terminal_escapes_are_spelt_out(cli, as_file, capsys):
    record = {"id": "\x1b[1A", "problem": "a\x1b[2J\rb\x9b", "answer": UNREADABLE, "n\x1b]0;": 1}
    run = cli("task=data", *as_file(record))
    with pytest.raises(SystemExit) as stop:
        cli("task=data", *as_file(record), "dataset.columns.answer=zzz", output="other")
    shown = "".join(capsys.readouterr()) + str(stop.value)
    assert not {"\x1b", "\r", "\x9b"} & set(shown)
    for spelt in r"a\x1b[2J\rb\x9b", r"Left out: n\x1b]0;", r"Row \x1b[1A", r"id, n\x1b]0;":
        assert spelt in shown
    assert read_jsonl(run / "data.jsonl")[0]["problem"] == record["problem"]


def test_the_runs_log_spells_them_out_too(tmp_path):
    raw = {"output_dir": str(tmp_path / "run"), "task": "data", "rollout": {}}
    folder = RunFolder(raw, {})
    with folder.claimed(timeout=1):
        folder.begin()
        logging.getLogger("rredcot.data").warning("Row %s.", "\x1b[2J")
    assert r"Row \x1b[2J." in (folder / "run.log").read_text()


def test_the_log_has_what_came_before_it_and_outlives_a_librarys_logging_setup(tmp_path):
    folder = RunFolder({"output_dir": str(tmp_path / "run"), "task": "data", "rollout": {}}, {})
    log = logging.getLogger("rredcot.data")
    with folder.claimed(timeout=1):
        log.warning("before")
        folder.begin()
        logging.config.dictConfig({"version": 1, "disable_existing_loggers": False})  # As in vLLM.
        log.warning("after")
    assert (folder / "run.log").read_text().split()[3::4] == ["before", "after"]
