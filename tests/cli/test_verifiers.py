"""The run's verifier is the one that every task asks, and the results name it."""

import pytest
from math_verify import parse, verify

from rredcot.cli.config import check
from rredcot.cli.overrides import lenient
from rredcot.data.rows import Row
from rredcot.evaluation.evaluate import Evaluation, Evaluator
from rredcot.files import write_jsonl
from rredcot.grading.grader import Grader
from rredcot.grading.verifier import BaseVerifier
from rredcot.models.chat import Chat
from rredcot.rollout.engine import Completion
from tests import tiny
from tests.cli.commands import lines, summary
from tests.cli.test_config import composed

EVEN = ["verifier=custom", f"verifier._target_={__name__}.EvenLength"]
# The verifiers differ on the second and the third.
REPLIES = [r"\boxed{0.5}", r"So we get 0.5 in the end", "The answer is not 0.5", r"\boxed{3}"]


class EvenLength(BaseVerifier):
    """Unlike any real verifier, it accepts about half of what a random model writes."""

    def extract(self, reply):
        return reply

    def matches(self, gold, given):
        return len(given) % 2 == 0


def is_even_after_thinking(text):
    reply = text.rpartition("</think>")[2]
    return "<think>" not in reply and len(reply) % 2 == 0


def asks_the_verifier(completions, verifier: BaseVerifier):
    return [verifier.name] * len(completions)


def reads_a_column(completions, verifier):
    return verifier


def by_the_library(reply):
    return verify(parse(r"$\frac{1}{2}$"), parse(reply))


@pytest.mark.parametrize("name", ["strict", "math_verify", "EvenLength"])
def test_grading_given_completions(cli, tmp_path, name):
    rows = [{"problem": "?", "answer": r"\frac{1}{2}", "completion": reply} for reply in REPLIES]
    write_jsonl(tmp_path / "rows.jsonl", rows)
    chosen = EVEN if name == "EvenLength" else [f"verifier={name}"]
    run = cli("task=grade", "dataset=file", "dataset.path=rows.jsonl", *chosen)
    wanted = {
        "strict": [True, False, False, False],
        "math_verify": [by_the_library(reply) for reply in REPLIES],
        "EvenLength": [len(reply) % 2 == 0 for reply in REPLIES],
    }
    assert [line["correct"] for line in lines(run / "graded.jsonl")] == wanted[name]
    assert summary(run)["verifier"] == name


@pytest.mark.full
def test_rewards_records_monte_carlo_and_evaluation_ask_it(cli, small, rows_file):
    run = cli(
        *(each for each in small if each != "reward=probability"),
        *EVEN,
        *("estimator=mc", "estimator.samples=4", "traces.every=1"),
        *("eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.verifiers=[math_verify]"),
    )
    records = lines(run / "credit.jsonl")
    for record in records:
        text = "".join(record["segments"]) + record["tail"]
        assert record["reward"] == record["correct"] == is_even_after_thinking(text)
    assert any(any(record["values"].get("mc", ())) for record in records)
    samples = lines(run / summary(run)["samples"])
    assert [s["correct"] for s in samples] == [
        is_even_after_thinking(s["completion"]) for s in samples
    ]
    scores = summary(run)["benchmarks"]["file"]
    assert scores["verifier"] == "EvenLength"
    assert "verifier=EvenLength" in (run / "scores.md").read_text()

    for grading, metric in ("verifier", "avg@4"), ("math_verify", "avg@4_by_math_verify"):
        table = cli(
            "task=report", f"report.runs=[{run}]", f"report.grading={grading}", output=grading
        )
        [*_, trained] = summary(table)["methods"].values()
        assert trained["scores"]["file"]["mean"] == pytest.approx(scores["metrics"][metric]["mean"])
    beside = (table.parent / "verifier" / "table_by_math_verify.md").read_text()
    assert beside == (table / "table_best.md").read_text()
    assert "verifier=math\\_verify" in beside


def test_two_verifiers_stand_side_by_side_also_for_samples_saved_with_one(tmp_path):
    chat = Chat(tiny.tokenizer())

    class Replies:
        def stream(self, requests, sampling):
            for index in range(len(requests)):
                yield index, Completion(chat.encode(REPLIES[index]), False)

    def scores(path, verifiers):
        questions = {"b": [Row("q", "?", r"\frac{1}{2}")]}
        settings = Evaluation(
            benchmarks=check(composed()).eval.benchmarks,
            samples=4,
            max_tokens=32,
            verifiers=verifiers,
        )
        return Evaluator(Replies(), chat, Grader()).evaluate(settings, questions, 0, path)["b"]

    scores(tmp_path / "earlier.jsonl", ())
    for name in "earlier.jsonl", "new.jsonl":
        metrics = scores(tmp_path / name, ("strict", "math_verify")).metrics
        assert metrics["avg@4"].mean == 0.25
        assert metrics["avg@4_by_math_verify"].mean == sum(map(by_the_library, REPLIES)) / 4 > 0.25
        saved = lines(tmp_path / name)
        verdicts = [sample["other_verifiers"]["math_verify"] == "correct" for sample in saved]
        assert verdicts == list(map(by_the_library, REPLIES))


def configured(*overrides):
    return check(composed(*lenient(overrides)))


def test_every_reward_has_the_verifiers_timeout():
    config = configured("reward=[verifier,open_rs]", "verifier.timeout=9")
    assert [reward.active_verifier.timeout for reward in config.reward.parts] == [9, 9]


def test_a_reward_gets_the_verifier_only_if_it_asks_by_type():
    def reward(name):
        own = ["reward=custom", f"reward._target_={__name__}.{name}"]
        return configured("verifier=math_verify", *own).reward

    assert reward("asks_the_verifier")(completions=["a"]) == ["math_verify"]
    assert not reward("reads_a_column").keywords


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["verifier=custom", "verifier._target_=math.sqrt"], "Name a subclass of"),
        (["verifier=mathverify"], "Did you mean 'math_verify'"),
        (["verifier.timeout=0"], "above 0"),
        (["reward.timeout=soon"], "timeout"),
        (["eval.verifiers=[mine]"], "eval.verifiers"),
    ],
)
def test_mistakes_are_named(cli, overrides, message):
    with pytest.raises(SystemExit, match=message):
        cli(*overrides)
