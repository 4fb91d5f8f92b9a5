import json
import os
from dataclasses import replace

import pytest
import torch
from markdown_it import MarkdownIt

from rredcot.data.rows import Row
from rredcot.data.sources import File
from rredcot.errors import RredcotError
from rredcot.evaluation.evaluate import Evaluation, Evaluator
from rredcot.evaluation.scores import as_json, as_metrics, from_json, read_samples, score
from rredcot.files import read_json, read_jsonl, write_json
from rredcot.grading.grader import Grader
from rredcot.grading.verifier import BaseVerifier
from rredcot.models.chat import Chat
from rredcot.report.tables import write_evaluation
from rredcot.rollout.engine import Completion, stable_seed
from rredcot.rollout.transformers import TransformersEngine
from tests import tiny
from tests.conftest import ROOT
from tests.environments.test_episodes import failing

ROWS = [Row(f"q{i}", f"What is {i} + {i}?", str(2 * i)) for i in range(6)]


@pytest.fixture(scope="module")
def chat():
    return Chat(tiny.tokenizer())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "samples.jsonl"


def settings(**options):
    return Evaluation(benchmarks={"b": File(path="unread.jsonl")}, max_tokens=12, **options)


def evaluate(evaluation, questions, engine, chat, *, seed, samples_path, verifier=None, **grading):
    evaluator = Evaluator(engine, chat, verifier or Grader(), **grading)
    return evaluator.evaluate(evaluation, questions, seed, samples_path)


class Scripted:
    """Says the given texts, last request first. One that ends in … is truncated."""

    def __init__(self, chat, texts):
        self.chat, self.texts = chat, texts

    def stream(self, requests, sampling):
        for index, text in reversed(list(enumerate(self.texts))):
            ending = [] if text.endswith("…") else self.chat.eos_ids[:1]
            yield index, Completion(self.chat.encode(text) + ending, truncated=not ending)


@pytest.fixture
def run(chat, path):
    def run(texts, rows=ROWS[:1], *, seed=0, name="b", chat=chat, **options):
        evaluation = settings(**{"samples": len(texts) // len(rows)} | options)
        engine = Scripted(chat, texts)
        return evaluate(evaluation, {name: rows}, engine, chat, seed=seed, samples_path=path)

    return run


def boxed(*answers):
    return [f"\\boxed{{{answer}}}" if answer else "Hm…" for answer in answers]


def test_scores_of_a_worked_example(run, path):
    rows = [Row("half", "1/2?", r"\frac{1}{2}"), Row("tie", "1+1?", "2"), Row("none", "?", "3")]
    texts = [
        *boxed("7", "7", "0.5", "1/2", r"\frac{2}{4}"),  # Three spellings outvote the two 7s.
        *boxed("2", "9", None, None, None),  # The silent majority does not vote.
        *boxed(None, None, None, None, None),
    ]
    scores = run(texts, rows, k=[1, 2, 5])
    flat = as_metrics(scores)
    for name in ("avg@5", "pass@1", "maj@1"):
        assert flat[f"eval/b/{name}"] == pytest.approx(4 / 15)
    assert flat["eval/b/pass@2"] == pytest.approx((9 / 10 + 4 / 10 + 0) / 3)
    assert flat["eval/b/pass@5"] == pytest.approx(2 / 3)
    assert flat["eval/b/maj@5"] == pytest.approx((1 + 0.5 + 0) / 3)
    assert flat["eval/b/truncated"] == pytest.approx(8 / 15)
    assert flat["eval/b/mean_length"] == sum(line["length"] for line in read_jsonl(path)) / 15
    stored = json.loads(json.dumps(as_json(scores)))["b"]
    assert (stored["questions"], stored["samples"], stored["timeouts"]) == (3, 5, 0)
    assert stored["metrics"]["avg@5"]["low"] == flat["eval/b/avg@5_low"] < 4 / 15


def test_equivalent_wrong_answers_also_vote_together(run):
    scores = run(boxed("0", "0", "0.5", "1/2", r"\frac12"))
    assert scores["b"].metrics["maj@5"].mean == 0


class Counting(Grader):
    compared = 0

    def equivalent(self, a, b):
        self.compared += 1
        return super().equivalent(a, b)


def votes(*answers):
    """Return the samples of a question whose answer is 1."""
    first = {"benchmark": "b", "id": "q", "problem": "?", "answer": "1", "status": "wrong"}
    first |= {"truncated": False, "length": 1, "other_verifiers": {}}
    return [
        first | {"sample": index, "extracted": answer, "correct": answer == "1"}
        for index, answer in enumerate(answers)
    ]


def test_an_answer_that_hung_is_counted_and_not_compared_again():
    right, hung = votes("1", "9^{9^{9^9}}")
    verifier = Counting()
    scores = score([[right, hung | {"status": "timeout"}]], [2], verifier, "strict")
    assert (scores.timeouts, scores.metrics["maj@2"].mean, verifier.compared) == (1, 0.5, 0)


def test_the_vote_takes_a_few_comparisons_for_each_distinct_answer():
    answers = ["1", "1", *map(str, range(2, 200)), "0.5", "1/2", r"\frac{2}{4}"]
    with Counting() as verifier:
        scores = score([votes(*answers)], [len(answers)], verifier, "strict")
    assert verifier.compared < 10 * len(answers)
    assert scores.metrics[f"maj@{len(answers)}"].mean == 0  # Three halves outvote the two 1s.


class Fragile(BaseVerifier):
    fails_on = ("2", "3", "4")

    def matches(self, gold, given):
        if given in self.fails_on:
            raise TimeoutError if given == "2" else KeyError(given)
        return True


def test_failures_of_the_grader_are_shown_and_many_stop_with_nothing_lost(chat, path):
    def go(verifier, texts=(), **options):
        engine, evaluation = Scripted(chat, texts), settings(samples=4, **options)
        return evaluate(
            evaluation, {"b": ROWS[:1]}, engine, chat, seed=0, samples_path=path, verifier=verifier
        )

    verifier = Fragile()
    with pytest.raises(RredcotError, match=r"3 of 4 samples of b .*\(2 error, 1 timeout\)"):
        go(verifier, boxed(*"1234"))
    scores = go(verifier, max_ungraded=1)
    assert (scores["b"].accuracy.mean, as_json(scores)["b"]["errors"]) == (0.25, 2)
    table = write_evaluation(path.with_name("scores.md"), scores, {}, "")
    assert "grader timeouts / errors 1 / 2" in " ".join(table.split())
    verifier.fails_on = ()
    assert go(verifier)["b"].accuracy.mean == 1
    assert [sample["correct"] for sample in read_jsonl(path)] == [True] * 4


def test_an_episode_whose_reset_fails_is_ungraded_and_reaches_no_reward(path):
    environment, rated = failing({0}), []
    chat = environment.equip(Chat(tiny.tokenizer("qwen3")))

    def rate(row, episode):
        rated.append(episode)
        return 1.0

    options = {"seed": 0, "samples_path": path, "rate": rate, "environment": environment}
    rows = [replace(ROWS[0], extra={"step": 1})]
    evaluation, engine = settings(samples=2, by="reward"), Scripted(chat, ["Done."])
    scores = evaluate(evaluation, {"b": rows}, engine, chat, **options)["b"]
    assert (scores.errors, scores.accuracy.mean, len(rated)) == (1, 0.5, 1)


def test_reasoning_that_the_prompt_opened_must_close(run):
    r1 = Chat(tiny.tokenizer("deepseek_r1_distill"))
    assert run([r"\boxed{0}…", r"So.</think>\boxed{0}"], chat=r1)["b"].accuracy.mean == 0.5


def test_k_defaults_to_1_and_all_and_may_not_exceed_the_samples():
    assert settings(samples=8).ks == [1, 8]
    with pytest.raises(RredcotError, match=r"pass@16.*eval\.samples is 8"):
        settings(samples=8, k=[1, 16])


def test_the_table_shows_the_interval_and_names_stay_text(run, tmp_path):
    rows = [Row(str(i), "?", "1") for i in range(30)]
    scores = run(boxed(*"1" * 9, *"2" * 21), rows, name="[red]a|b\x1b[2J")
    shown = write_evaluation(tmp_path / "scores.md", scores, {}, "On a <cpu>.")
    markdown = (tmp_path / "scores.md").read_text()
    for text in (shown, markdown):
        assert "0.300 [0.167, 0.479]" in text
    assert "[red]a|b [2J" in shown
    assert ">[red]a|b [2J</th>" in MarkdownIt().enable("table").render(markdown)
    assert "&lt;cpu&gt;" in markdown


def test_stored_scores_give_the_same_table_even_without_a_bound(chat, path, tmp_path):
    options = {"seed": 0, "samples_path": path, "rate": lambda row, episode: 0.5}
    engine = Scripted(chat, ["Done."])
    scores = evaluate(settings(by="reward"), {"b": ROWS[:1]}, engine, chat, **options)
    write_json(tmp_path / "summary.json", as_json(scores))
    stored = {"b": from_json(read_json(tmp_path / "summary.json")["b"])}
    first, second = (write_evaluation(tmp_path / "t.md", each, {}, "") for each in (scores, stored))
    assert "0.500 [-inf, inf]" in first == second


def test_one_benchmark_goes_by_a_reward_and_another_by_the_verifier(chat, path):
    questions = {"asked": ROWS[:1], "open": [Row("poem", "Write one.", "")]}
    rates = {"open": lambda row, episode: 0.5}
    options = {"seed": 0, "samples_path": path, "rate_of": lambda _, name, rows: rates.get(name)}
    scores = evaluate(settings(), questions, Scripted(chat, boxed("0")), chat, **options)
    assert (scores["asked"].graded_by, scores["asked"].accuracy.mean) == ("strict", 1)
    assert (scores["open"].graded_by, scores["open"].metrics["reward"].mean) == ("reward", 0.5)


def test_a_prompt_is_not_tokenised_for_each_sample(run, chat, monkeypatch):
    asked, prompt_ids = [], Chat.prompt_ids
    monkeypatch.setattr(Chat, "prompt_ids", lambda *args: asked.append(1) or prompt_ids(*args))
    run(boxed(*"01234567"))
    assert len(asked) == 1


def test_seeds_never_change_and_fit_in_31_bits():
    # printf '[0, "b", "q0", 0]' | sha256sum
    assert stable_seed(0, "b", "q0", 0) == 0x7B618F28 >> 1
    seeds = {stable_seed(seed, "b", "q", index) for seed in range(30) for index in range(30)}
    assert len(seeds) == 900
    assert max(seeds) < 2**31


class Watched(TransformersEngine):
    """A real engine that counts its requests, and can be interrupted."""

    requested = 0
    stop_after = None

    def stream(self, requests, sampling):
        self.requested += len(requests)
        for count, result in enumerate(super().stream(requests, sampling)):
            if count == self.stop_after:
                raise KeyboardInterrupt
            yield result


@pytest.fixture
def one_thread():
    """On a busy machine, more threads make a tiny model many times slower."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def test_a_killed_evaluation_loses_and_repeats_nothing(chat, path, tmp_path, one_thread):
    def go(file, samples=3, stop_after=None):
        engine = Watched(tiny.model(), chat.eos_ids, batch_size=8)
        engine.stop_after = stop_after
        scores = evaluate(
            settings(samples=samples), {"b": ROWS}, engine, chat, seed=1, samples_path=file
        )
        return scores, engine.requested

    whole = tmp_path / "whole.jsonl"
    expected, _ = go(whole)
    with pytest.raises(KeyboardInterrupt):
        go(path, stop_after=10)
    assert len(read_samples(path)) == 10
    os.truncate(path, path.stat().st_size - 9)  # as a kill during the last write leaves it

    assert go(path) == (expected, 18 - 9)
    assert read_samples(path) == read_samples(whole)
    assert len({sample["completion"] for sample in read_jsonl(path)}) == len(read_jsonl(path)) == 18
    assert go(path) == (expected, 0)
    assert go(path, samples=4)[1] == len(ROWS)


def test_greedy_is_one_more_completion_for_each_question(chat, path, one_thread):
    model = tiny.model()
    engine, evaluation = Watched(model, chat.eos_ids), settings(samples=2, greedy=True, by="reward")
    ids = [torch.tensor([chat.prompt_ids(row)]) for row in ROWS]
    options = {"do_sample": False, "max_new_tokens": 12, "eos_token_id": chat.eos_ids}
    greedy = [model.generate(each, **options)[0, each.shape[1] :].tolist() for each in ids]

    def rate(row, episode):
        return float(row in ROWS[:2] and episode.completion_ids == greedy[ROWS.index(row)])

    for _ in range(2):
        options = {"seed": 0, "samples_path": path, "rate": rate}
        flat = as_metrics(evaluate(evaluation, {"b": ROWS}, engine, chat, **options))
        assert (flat["eval/b/greedy"], flat["eval/b/avg@2"]) == (2 / 6, 0)
        assert (engine.requested, len(read_samples(path))) == (18, 12)


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"rows": [replace(ROWS[0], answer="1")]}, {"rows": ROWS[1:2]}]
)
def test_samples_of_another_evaluation_are_refused(run, change):
    run(boxed("0", "1"))
    with pytest.raises(RredcotError, match="another problem, answer or seed"):
        run(boxed("0", "1"), **change)


def test_a_foreign_line_is_named(path):
    path.write_text('{"id": 1}\n')
    with pytest.raises(RredcotError, match="a line without 'benchmark'"):
        read_samples(path)


@pytest.mark.parametrize(("rows", "cause"), [([], "no usable question"), (ROWS[:1] * 2, "'q0'")])
def test_empty_benchmarks_and_shared_ids_are_refused(chat, path, rows, cause):
    with pytest.raises(RredcotError, match=cause):
        evaluate(settings(), {"b": rows}, Scripted(chat, []), chat, seed=0, samples_path=path)


@pytest.mark.parametrize("release", ["25e2fa2", "ca34e45", "5193ae3"])
def test_stored_samples_give_the_scores_that_their_release_gave(release):
    folder = ROOT / "tests" / "stored" / release / "eval"
    (stored,) = map(from_json, read_json(folder / "summary.json")["benchmarks"].values())
    questions = {}
    for (_, question, _), sample in read_samples(folder / "samples.jsonl").items():
        questions.setdefault(question, []).append(sample)
    with Grader() as verifier:
        found = score(list(questions.values()), [1, stored.samples], verifier, "strict")
    assert (found.truncated, found.mean_length) == (stored.truncated, stored.mean_length)
    for name, interval in stored.metrics.items():
        assert vars(found.metrics[name]) == pytest.approx(vars(interval))
