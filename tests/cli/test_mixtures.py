"""Mixtures and validation sets, from the command to the rows that are trained on."""

import re
from collections import Counter

import pytest

from rredcot.cli import inputs
from rredcot.cli.composed import compose_config
from rredcot.cli.config import check
from rredcot.cli.overrides import lenient
from rredcot.data.convert import Converter
from rredcot.files import write_jsonl
from tests.cli.commands import lines, summary, weights

SUMS = [{"question": f"What is {i} + 3?", "answer": f"Add 3.\n#### {i + 3}"} for i in range(100)]
TWICE = [{"problem": f"What is twice {i}?", "solution": f"\\boxed{{{2 * i}}}"} for i in range(40)]
MIXTURE = "dataset.parts=[{path:sums.jsonl,weight:0.7},{path:twice.jsonl,weight:0.3}]"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_jsonl(tmp_path / "sums.jsonl", SUMS)
    write_jsonl(tmp_path / "twice.jsonl", TWICE)


def opened(*words):
    """Return a command's stream of training rows, and its questions."""
    config = check(compose_config(lenient(["task=data", *words])))
    questions = inputs.load_questions(config)
    return inputs.open_stream(config, None, questions, shuffle=True), questions


def problems(rows):
    return [row.problem for row in rows]


def test_shares_are_exact_and_a_part_repeats_only_once_it_has_run_out():
    stream, _ = opened("dataset=mixture", MIXTURE)
    rows = stream.take(400)
    for start in range(0, 400, 10):
        assert Counter(row.id[:4] for row in rows[start : start + 10]) == {"sums": 7, "twic": 3}
    twice = Counter(row.id for row in rows if "twice" in row.problem)
    assert twice == {f"twice/{i}": 3 for i in range(40)}
    expected = {f"sums/{i}": str(i + 3) for i in range(100)}
    expected |= {f"twice/{i}": str(2 * i) for i in range(40)}
    assert {row.id: row.answer for row in rows} == expected

    shorter, _ = opened("dataset=mixture", MIXTURE)
    assert shorter.take(1) + shorter.take(152) == rows[:153]
    shorter.position = 301
    assert shorter.take(99) == rows[301:]


def test_an_epoch_has_every_row_and_keeps_the_shares():
    config = check(compose_config(lenient(["task=data", "dataset=mixture", MIXTURE])))
    epoch = config.dataset.epoch(inputs.load_rows(config, None).kept)
    assert len({row.id for row in epoch}) == 140
    assert Counter(row.id[:4] for row in epoch) == {"sums": 100, "twic": 43}


def test_a_part_is_a_preset_a_class_or_a_file_with_keys_of_its_own(cli, tmp_path):
    write_jsonl(tmp_path / "german.jsonl", [{"Frage": "Eins plus eins?", "Antwort": "2"}])
    parts = [
        "{preset:gsm8k_short,path:sums.jsonl,limit:20}",
        "{_target_:rredcot.demo.sums.Sums,limit:10,name:chains}",
        "{path:german.jsonl,columns:{problem:Frage,answer:Antwort},weight:2}",
    ]
    words = "dataset=mixture", f"dataset.parts=[{','.join(parts)}]", "dataset.validation=0.1"
    run = cli("task=data", *words)
    found = summary(run)["data"]["parts"]
    assert {name: (part["kept"], part["share"]) for name, part in found.items()} == {
        "gsm8k_short": (18, 0.25),
        "chains": (9, 0.25),
        "german": (1, 0.5),
    }
    ids = [row["id"] for name in ("data", "validation") for row in lines(run / f"{name}.jsonl")]
    assert len(set(ids)) == len(ids) == 31


def test_held_out_rows_are_the_same_in_every_run_and_no_copy_is_trained_on(tmp_path):
    copies = [
        {"problem": f"what is ${i} + 3$? Think step by step.", "answer": i} for i in range(90)
    ]
    write_jsonl(tmp_path / "copies.jsonl", copies)
    seen = []
    for seed, weight in (0, 1), (5, 3):
        others = "{path:twice.jsonl},{path:copies.jsonl,validation:0}"
        parts = f"[{{path:sums.jsonl,weight:{weight}}},{others}]"
        words = "dataset=mixture", f"dataset.parts={parts}", "dataset.validation=15"
        stream, questions = opened(*words, f"seed={seed}")
        seen.append(questions)
        held_out = {re.search(r"\d+", row.problem)[0] for row in questions["validation_sums"]}
        trained = problems(stream.take(600))
        sums = {re.search(r"\d+", problem)[0] for problem in trained if "+" in problem}
        assert sums == set(map(str, range(100))) - held_out
        assert not set(trained) & set(problems(questions["validation_twice"]))
    assert seen[0] == seen[1]
    assert list(map(len, seen[0].values())) == [8, 7]


def test_a_share_counts_distinct_questions_and_eval_limit_frees_none(tmp_path):
    write_jsonl(tmp_path / "repeated.jsonl", SUMS * 5)
    words = "dataset=file", "dataset.path=repeated.jsonl", "dataset.validation=0.1"
    stream, questions = opened(*words, "eval.limit=4")
    assert len(questions["validation"]) == 4
    assert len(set(problems(stream.take(500)))) == 90


def test_a_test_question_is_no_validation_question(tmp_path):
    write_jsonl(tmp_path / "test.jsonl", SUMS[:50])
    words = "dataset=file", "dataset.path=sums.jsonl", "dataset.validation=0.2"
    _, alone = opened(*words)
    _, questions = opened(*words, "eval=file", "eval.benchmarks.file.path=test.jsonl")
    assert questions["validation"] == [row for row in alone["validation"] if int(row.id) >= 50]


def test_of_a_large_set_only_a_capped_share_and_the_rows_needed_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr("rredcot.data.sources._LARGE_SET", 1000)
    monkeypatch.setattr("rredcot.data.validation.MOST_ROWS", 50)
    write_jsonl(tmp_path / "a.jsonl", ({"problem": f"{i} + 0?", "answer": i} for i in range(2000)))
    converted, convert = [], Converter._row
    monkeypatch.setattr(Converter, "_row", lambda *args: converted.append(1) or convert(*args))
    for share, count in (0.01, 20), (0.5, 50):
        stream, questions = opened(
            "dataset=file", "dataset.path=a.jsonl", f"dataset.validation={share}"
        )
        assert len(questions["validation"]) == count
        assert not set(problems(stream.take(100))) & set(problems(questions["validation"]))
    assert len(converted) < 1200


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("[{path:sums.jsonl,weight:-1}]", "dataset.parts.sums.weight=-1: .* greater than"),
        ("[{path:sums.jsonl,weight:0}]", "a weight above 0"),
        ("[{path:sums.jsonl,wieght:2}]", "There is no key dataset.parts.sums.wieght"),
        ("[{path:sums.jsonl},{path:gone.jsonl}]", "part gone: There is no file"),
        ("[gsm8]", "no preset. Did you mean 'gsm8k'"),
        ("[{path:sums.jsonl,reward:[verifier,overlong]}]", "the reward .* is no preset"),
        ("[{path:sums.jsonl,columns:[answer]}]", "a list where keys belong"),
        ("[{weight:1}]", "names no path"),
        ("[{path:sums.jsonl,reward:probability},{path:twice.jsonl}]", "cannot rate the part sums"),
        ("[{path:sums.jsonl}] dataset.validation=0.001", "validation set is empty"),
        ("[{path:sums.jsonl}] dataset.validation=100", "leaves none of the 100"),
        ("[{path:sums.jsonl}] dataset.validation=1.5", "a share below 1"),
        ("[{path:sums.jsonl}] dataset.validation=5 eval=none", "Add eval=auto"),
    ],
)
def test_a_mistake_is_named_before_a_model_loads(cli, model_folder, mistake, message, monkeypatch):
    monkeypatch.setattr("rredcot.models.model.Model.load", lambda *_, **__: pytest.fail("loaded"))
    model = "model=hf", f"model.path={model_folder}"
    with pytest.raises(SystemExit, match=message):
        cli(*model, "dataset=mixture", *f"dataset.parts={mistake}".split())


# In training these differ within a group. An evaluation rates one sample at a time.
REWARDS = """
steps = [0]

def tens(completions, id, trainer_state):
    assert all(each.startswith("twice/") for each in id)
    if not trainer_state.max_steps:
        return [0.0]
    return [10.0 + 2 * (i % 2) for i in range(len(completions))]

def peaking(completions, id, trainer_state, best):
    if not trainer_state.max_steps:
        is_test = id[0].startswith("q")  # The test benchmark peaks at the end.
        return [float(steps[-1] == 4 if is_test else steps[-1] == best)]
    steps.append(trainer_state.global_step + 1)
    return [float(i % 2) for i in range(len(completions))]
"""


@pytest.fixture
def training(small, tmp_path, request):
    """A mixture with a reward for each part. The best step is the test's parameter."""
    (tmp_path / "mixed.py").write_text(REWARDS)
    own = "{path:twice.jsonl,weight:1,reward:{_target_:mixed.tens}}"
    words = [word for word in small if not word.startswith(("dataset", "reward"))]
    words += ["dataset=mixture", f"dataset.parts=[{{path:sums.jsonl,weight:3}},{own}]"]
    words += ["reward=custom", "reward._target_=mixed.peaking", f"reward.best={request.param}"]
    return [*words, "dataset.validation=4", "trainer.max_steps=4"]


@pytest.mark.full
@pytest.mark.parametrize("training", [2], indirect=True)
def test_validation_alone_picks_the_best_checkpoint_and_it_is_kept(cli, training, rows_file):
    test = "eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.samples=1"
    run = cli(*training, *test, "trainer.save_steps=1", "trainer.save_total_limit=1")
    found = summary(run)
    assert (found["best_step"], found["best_checkpoint"]) == (2, "checkpoint-2")
    assert (found["accuracy_before"], found["accuracy_after"], found["got_worse"]) == (0, 1, False)
    assert {path.name for path in run.glob("checkpoint-*")} == {"checkpoint-2", "checkpoint-4"}
    history = lines(run / "evaluations.jsonl")
    assert [line["eval/validation_accuracy"] for line in history] == [0, 0, 0.75, 0, 0]
    assert [line["step"] for line in history if "eval/file/avg@1" in line] == [0, 4]

    metrics = lines(run / "metrics.jsonl")
    assert sum(line["parts/sums/share"] for line in metrics) == 3
    assert {line["parts/sums/reward"] for line in metrics} == {0.5}
    assert {line.get("parts/twice/reward") for line in metrics} == {None, 11}


@pytest.mark.full
@pytest.mark.parametrize("training", [0], indirect=True)
def test_a_run_that_got_worse_says_so_and_extends_exactly(cli, training, tmp_path):
    run = cli(*training, "trainer.max_steps=1")
    assert "The run got worse" in (run / "run.log").read_text()
    assert [summary(run)[key] for key in ("best_step", "best_checkpoint")] == [0, None]

    write_jsonl(tmp_path / "twice.jsonl", TWICE[:-1])
    with pytest.raises(SystemExit, match="The data has changed"):
        cli("resume=true", "trainer.max_steps=4")
    write_jsonl(tmp_path / "twice.jsonl", TWICE)
    cli("resume=true", "trainer.max_steps=4")
    whole = cli(*training, output="whole")
    assert weights(run / "final").equal(weights(whole / "final"))
    assert lines(run / "rows.jsonl") == lines(whole / "rows.jsonl")
    assert summary(run)["best_step"] == 0


def polite(completions, log_metric, log_extra):
    rewards = [float("please" in turns[0]["content"]) for turns in completions]
    log_metric("share", sum(rewards) / len(rewards))
    log_extra("polite", rewards)
    return rewards


POLITE = f"reward:{{_target_:{__name__}.polite}}"


def test_a_parts_reward_judges_its_traces(cli, small, tmp_path):
    replies = "</think>\\boxed{2}", "</think>\\boxed{3}, please"
    rows = [{"problem": "1 + 1?", "answer": "2", "completion": reply} for reply in replies]
    write_jsonl(tmp_path / "a.jsonl", rows)
    words = [word for word in small if not word.startswith(("dataset", "reward"))]
    parts = f"dataset.parts=[{{path:a.jsonl}},{{path:a.jsonl,name:b,{POLITE}}}]"
    run = cli("task=credit", *words, "dataset=mixture", parts)
    right = [line["id"] for line in lines(run / "credit.jsonl") if line["correct"]]
    assert right == ["a/0", "b/1"]


def test_parts_that_log_under_one_name_are_logged_as_one_batch():
    parts = f"dataset.parts=[{{path:sums.jsonl,{POLITE}}},{{path:twice.jsonl,{POLITE}}}]"
    config = check(compose_config(lenient(["task=data", "dataset=mixture", parts])))
    metrics, columns = [], []
    config.reward(
        id=["sums/0", "twice/0", "sums/1", "sums/2"],
        completions=[[{"content": text}] for text in ("no", "please", "no", "no")],
        log_metric=lambda _, value: metrics.append(value),
        log_extra=lambda _, values: columns.append(values),
    )
    assert (sum(metrics) / len(metrics), columns) == (0.25, [[0, 1, 0, 0]])


def test_a_part_under_open_rs_is_evaluated_by_the_verdict_whatever_the_runs_reward():
    parts = "dataset.parts=[{path:sums.jsonl,reward:open_rs}]"
    own = "reward=custom", f"reward._target_={__name__}.polite"
    config = check(compose_config(lenient(["task=eval", "dataset=mixture", parts, *own])))
    rows = inputs.load_questions(config)["sums"]
    assert config.eval.reward_for("sums", rows, config.chosen_reward, config.verifier) is None


def test_a_share_of_zero_holds_out_nothing_of_a_large_part(monkeypatch):
    monkeypatch.setattr("rredcot.data.validation.MOST_ROWS", 5)
    parts = "dataset.parts=[{path:sums.jsonl},{preset:demo,validation:0.0}]"
    _, questions = opened("dataset=mixture", parts, "dataset.validation=0.05")
    assert list(questions) == ["validation_sums"]


@pytest.mark.full
def test_with_prefixes_a_parts_reward_is_of_the_same_random_groups_as_the_runs(
    cli, small, tmp_path
):
    """The rows that never get a prefix earn more, so counting them all would flatter the part."""
    (tmp_path / "by_answer.py").write_text(
        "def reward(answer):\n    return [int(each) % 2 / 2 for each in answer]\n"
    )
    rows = [
        {"problem": f"Halve {2 * n}.", "answer": n, "solution": "Go." if n % 2 else "Go.\nOn."}
        for n in range(10, 26)
    ]
    write_jsonl(tmp_path / "halves.jsonl", rows)
    words = [word for word in small if not word.startswith(("dataset", "reward"))]
    words += ["dataset=mixture", "dataset.parts=[{path:halves.jsonl,weight:1}]", "eval=none"]
    words += ["reward=custom", "reward._target_=by_answer.reward", "sampler=prefix"]
    run = cli(*words, "sampler.prefix_rate=10", "prompts_per_step=8", "trainer.max_steps=3")
    metrics = lines(run / "metrics.jsonl")
    assert any(line["prefix/tokens"] for line in metrics)
    assert [line["parts/halves/reward"] for line in metrics] == [line["reward"] for line in metrics]
