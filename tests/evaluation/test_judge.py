import json
from collections import Counter
from dataclasses import fields
from threading import Barrier

import pytest
import yaml

from rredcot.errors import RredcotError
from rredcot.evaluation.judge import Agreement, Judge, judged_metrics, read_vote
from rredcot.evaluation.scores import Scores, as_json
from rredcot.files import read_jsonl
from rredcot.report.tables import write_evaluation
from tests.conftest import ROOT
from tests.evaluation.chat_server import chat_server
from tests.vllm_server import free_port, vllm_server

YES, NO = "Verdict: yes", "Verdict: no"


def records(*pairs):
    return [
        {
            "id": str(i),
            "problem": f"What is {{x}}? ({i})",
            "answer": "4",
            "completion": text,
            "correct": ok,
        }
        for i, (text, ok) in enumerate(pairs)
    ]


RECORDS = records(("four", True), ("four", False), ("five", False), ("five", False))


def honest(request):
    return [YES if "four" in request["text"] else NO] * request["n"]


@pytest.fixture
def server():
    with chat_server(honest) as server:
        yield server


@pytest.fixture
def path(tmp_path):
    return tmp_path / "verdicts.jsonl"


@pytest.fixture
def run(server, path):
    def run(records=RECORDS, thinking_open=False, **options):
        judge = Judge(**{"url": server.url, "models": ["judge-a"]} | options)
        return judge.judge(records, seed=0, verdicts_path=path, thinking_open=thinking_open)["all"]

    return run


@pytest.mark.parametrize(
    ("reply", "vote"),
    [
        ("They agree.\n\n**Verdict:** Yes.", True),
        ("Not the same. Final verdict: NO\n", False),
        ("<think>Verdict: yes</think>\nno", False),
        ("Verdict: yes\nOn second thought...\nVerdict: no", False),
        ("<think>Verdict: yes", None),
        ('End with "Verdict: yes" or "Verdict: no".', None),
        ("Verdict: yes or no", None),
        ("Verdict: not sure", None),
        ("No doubt it is right", None),
        ("", None),
    ],
)
def test_only_a_closing_verdict_is_a_vote(reply, vote):
    assert read_vote(reply) is vote


def test_each_model_votes_8_times_under_2_prompts(run, server, tmp_path):
    result = run(models=["judge-a", "judge-b"])
    assert (result.votes, result.unparseable, result.failed) == (4 * 2 * 2 * 8, 0, 0)
    assert Counter(each["model"] for each in server.requests) == {"judge-a": 8, "judge-b": 8}
    assert len({each["text"] for each in server.requests}) == 4 * 2
    assert result.accuracy.low < result.accuracy.mean == 0.5 < result.accuracy.high
    assert result.agreement == Agreement(both=1, judge_only=1, verifier_only=0, neither=2)
    assert as_json({"b": result})["b"]["agreement"]["share"] == 0.75
    assert judged_metrics({"b": result})["eval/b/judge_kappa"] == 0.5
    scores = {"b": Scores(4, 1, {}, truncated=0, mean_length=1, timeouts=0)}
    assert "75.0%" in write_evaluation(tmp_path / "scores.md", scores, {"b": result}, "")


def test_kappa():
    # Observed agreement is 0.7, and 0.5 is expected by chance.
    assert Agreement(20, 5, 10, 15).kappa == pytest.approx((0.7 - 0.5) / (1 - 0.5))
    assert Agreement(0, 0, 0, 9).kappa is None


def test_a_tie_is_half_right_and_agrees_with_nobody(run, server):
    server.respond = lambda request: [YES, NO] * 4
    result = run()
    assert (result.accuracy.mean, result.tied, result.agreement.share) == (0.5, 4, None)


def test_replies_without_a_verdict_are_counted(run, server):
    cut = json.dumps({"choices": [{"message": {"content": YES}, "finish_reason": "length"}] * 8})
    server.respond = lambda r: [YES, None, *["hm"] * 6] if "four" in r["text"] else (200, cut)
    result = run()
    assert (result.votes, result.unparseable, result.unjudged) == (4, 60, 2)
    assert (result.accuracy.mean, result.agreement.share) == (0.5, 0.5)


@pytest.mark.parametrize(
    ("reply", "cause"), [((400, "{}"), "calls failed for 3"), (["hm"] * 8, "no verdict for 3")]
)
def test_many_samples_without_votes_stop_the_run_with_nothing_lost(run, server, path, reply, cause):
    samples = records(*[("four", True), ("five", False)] * 3)
    server.respond = lambda request: reply if "four" in request["text"] else honest(request)
    with pytest.raises(RredcotError, match=cause):
        run(samples)
    assert sum(line["votes"] == [False] * 8 for line in read_jsonl(path)) == 6
    assert run(samples, max_ungraded=1).unjudged == 3


def test_rate_limits_and_server_errors_are_retried(run, server):
    statuses = [429, 500, 503]
    server.respond = lambda request: (statuses.pop(), "{}") if statuses else honest(request)
    result = run(concurrency=1)
    assert (result.votes, result.failed, len(server.requests)) == (64, 0, 8 + 3)


@pytest.mark.parametrize(
    "garbage", [(500, "{}"), (200, "<html>"), (200, "[]"), (200, '{"choices": [{}]}'), []]
)
def test_failed_calls_are_counted_and_resume_asks_only_those(run, server, garbage):
    server.respond = lambda request: garbage if "four" in request["text"] else honest(request)
    first = run(retries=1)
    assert (first.votes, first.failed, first.unjudged, first.accuracy.mean) == (32, 32, 2, 0)

    server.respond, server.requests = honest, []
    second = run()
    assert (second.votes, second.failed, len(server.requests)) == (64, 0, 4)


def test_a_dead_server_stops_the_run_and_keeps_the_votes(run, server, path):
    server.respond = lambda request: honest(request) if len(server.requests) < 4 else (503, "{}")
    with pytest.raises(RredcotError, match=r"32 calls in a row.*resume=true"):
        run(RECORDS[:1] + records(*[("five", False)] * 100), retries=0, concurrency=1)
    assert len(read_jsonl(path)) == 3


def test_a_server_that_ignores_n_is_asked_again_with_new_seeds(run, server):
    server.respond = lambda request: [YES]
    assert run(RECORDS[:1]).votes == 16
    assert len({request["seed"] for request in server.requests}) == 16


def test_calls_run_side_by_side_up_to_the_limit(run, server):
    barrier, active, peaks = Barrier(4, timeout=30), [], []

    def respond(request):
        active.append(1)
        peaks.append(len(active))
        barrier.wait()
        active.pop()
        return honest(request)

    server.respond = respond
    assert run(concurrency=4).failed == 0
    assert max(peaks) == 4


def test_votes_on_other_completions_or_settings_are_refused(run):
    run()
    with pytest.raises(RredcotError, match="other samples"):
        run(records(*[("six", False)] * 4))
    with pytest.raises(RredcotError, match="other judge settings"):
        run(temperature=0.5)


def test_the_judge_sees_the_end_of_the_response_and_no_reasoning(run, server, caplog):
    samples = records(
        ("four</think>five", False), ("four", False), ("</think>four" + "." * 50, False)
    )
    assert run(samples, thinking_open=True, max_chars=20).accuracy.mean == 0
    assert "1 responses exceed judge.max_chars" in caplog.text


def test_the_key_is_sent_but_never_stored_or_logged(run, server, path, monkeypatch, caplog):
    monkeypatch.setenv("JUDGE_KEY", "made-up-key")
    refusal = 401, json.dumps({"error": {"message": "Bad token: Bearer made-up-key"}})
    server.respond = lambda request: honest(request) if "four" in request["text"] else refusal
    run(api_key_env="JUDGE_KEY")
    assert server.requests[0]["authorization"] == "Bearer made-up-key"
    assert "Bearer <key>" in caplog.text
    assert "made-up-key" not in path.read_text() + caplog.text


def test_a_key_that_was_not_named_is_not_sent(run, server, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "made-up-key")
    run()
    assert {request["authorization"] for request in server.requests} == {"Bearer no-key"}


def test_check_names_what_is_wrong(server):
    server.respond = lambda request: ["Yes"] if request["model"] == "judge-a" else (404, "{}")
    Judge(url=server.url, models=["judge-a"]).check()
    with pytest.raises(RredcotError, match=r"'judge-x'.*404"):
        Judge(url=server.url, models=["judge-a", "judge-x"]).check()
    with pytest.raises(RredcotError, match="server is up"):
        Judge(url=f"http://127.0.0.1:{free_port()}/v1", models=["judge-a"], retries=0).check()
    with pytest.raises(RredcotError, match="holds no API key"):
        Judge(url=server.url, models=["judge-a"], api_key_env="RREDCOT_UNSET").check()


@pytest.mark.parametrize(
    "bad",
    [
        {"models": []},
        {"models": ["a", "a"]},
        {"url": "127.0.0.1:8000"},
        {"url": "http://me:secret@127.0.0.1/v1"},
        {"api_key_env": "sk-secret"},
    ],
)
def test_bad_settings_are_refused_without_echo(bad):
    with pytest.raises(RredcotError, match=f"judge.{next(iter(bad))}") as error:
        Judge(**{"models": ["a"]} | bad)
    assert "secret" not in str(error.value)


def test_the_shipped_config_states_every_default():
    config = yaml.safe_load((ROOT / "conf/judge/ensemble.yaml").read_text())
    assert config.pop("_target_") == f"{Judge.__module__}.Judge"
    assert config.keys() == {field.name for field in fields(Judge)}
    assert Judge(**config | {"models": ["a"]}) == Judge(models=["a"])


@pytest.mark.full
def test_against_a_real_vllm_server(smollm2, tmp_path, path):
    options = ["--served-model-name", "smollm2", "--max-model-len", "1024"]
    options += ["--dtype", "float32"]  # Many CPUs only emulate the model's bfloat16.
    with vllm_server(smollm2, *options, log=tmp_path / "vllm.log") as url:
        with pytest.raises(RredcotError, match=r"'smollm'.*404"):
            Judge(url=f"{url}/v1", models=["smollm"]).check()
        judge = Judge(url=f"{url}/v1", models=["smollm2"], max_tokens=48, max_ungraded=1)
        judge.check()
        first = judge.judge(RECORDS, seed=0, verdicts_path=path)["all"]
    print(first)
    assert (first.votes + first.unparseable, first.failed) == (4 * 2 * 8, 0)
    assert first.votes > 0
    assert [len(line["votes"]) for line in read_jsonl(path)] == [8] * 8
    # The server is gone, so this can only come from the file.
    assert judge.judge(RECORDS, seed=0, verdicts_path=path)["all"] == first


def test_a_reasoning_model_of_openai_gets_its_own_name_for_the_limit(server, run):
    def reasoning(request):
        if "max_tokens" in request:
            message = "Unsupported parameter: 'max_tokens'. Use 'max_completion_tokens' instead."
            return 400, json.dumps({"error": {"message": message}})
        if request["max_completion_tokens"] < 100:
            return 400, json.dumps({"error": {"message": "The model output limit was reached."}})
        return honest(request)

    server.respond = reasoning
    Judge(url=server.url, models=["judge-a"]).check()
    result = run()
    assert (result.accuracy.mean, result.failed) == (0.5, 0)
