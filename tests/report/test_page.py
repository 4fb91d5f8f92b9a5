import json
import re
import shutil
from collections import Counter
from pathlib import Path

import pytest

from rredcot.errors import RredcotError
from rredcot.files import read_jsonl, write_jsonl
from rredcot.report import page
from rredcot.report.page import MAX_POINTS, render_page, write_report

STORED = Path(__file__).parents[1] / "stored"


def embedded(html, name):
    return json.loads(re.search(f'id="{name}-json">(.*?)</script>', html, re.S)[1])


def test_the_page_holds_the_credit_but_no_token_ids(make_record):
    html = render_page([make_record(unknown="ignored key")], title="Run")
    (trace,) = embedded(html, "traces")
    assert trace["versions"][0]["delta"] == [1.25, -1.75, 4.25]
    assert "987654321" not in html
    assert "ignored key" not in html
    assert 'id="left-out"' not in html


def test_no_text_can_end_its_script_or_break_the_encoding(make_record, hostile):
    text, shown = hostile
    html = render_page([make_record([text], id=text, problem=text, tail=text)], title=text)
    assert html.encode().count(b"</script>") == 4
    assert "<!--" not in html
    assert embedded(html, "traces")[0]["text"] == shown + shown


def test_what_is_not_finite_becomes_null(odd_records):
    traces = embedded(render_page(odd_records, title="Odd"), "traces")
    assert len(traces) == len(odd_records)
    assert traces[5]["versions"][0]["sigma"] == [None] * 3


def test_a_long_run_stays_within_the_budget_and_says_so(make_record, monkeypatch):
    monkeypatch.setattr(page, "MAX_BYTES", 100_000)
    records = [make_record(["中" * 3000], step=step) for step in range(100)]
    html = render_page(iter(records), title="Long")
    steps = [trace["step"] for trace in embedded(html, "traces")]
    assert (len(steps), steps[0], steps[-1]) == (10, 0, 99)
    assert "holds 10 of 100 traces, from 10 of 100 steps" in " ".join(html.split())


def test_a_trace_larger_than_the_budget_does_not_keep_the_others_out(make_record, monkeypatch):
    monkeypatch.setattr(page, "MAX_BYTES", 5000)
    records = [make_record(["x" * 9000], id="huge"), make_record(id="a"), make_record(id="b")]
    assert [each["id"] for each in embedded(render_page(records, title=""), "traces")] == ["a", "b"]


def test_too_many_traces_are_sampled_evenly_over_the_steps(make_record, monkeypatch):
    monkeypatch.setattr(page, "MAX_TRACES", 25)
    records = [make_record(id=i, step=step) for step in range(10) for i in range(8)]
    kept = Counter(each["step"] for each in embedded(render_page(records, title=""), "traces"))
    assert sorted(kept.values()) == [2] * 5 + [3] * 5


@pytest.mark.parametrize(
    "field",
    [
        {"sigma": [1.0]},
        {"boundaries": None},
        {"terms": {"mc": []}},
        {"first_error": "two"},
        {"error_span": [3]},
    ],
)
def test_a_malformed_record_is_named(make_record, field):
    with pytest.raises(RredcotError, match=f"'sum', '{next(iter(field))}'"):
        render_page([make_record(**field)], title="Bad")


def estimators(records):
    traces = embedded(render_page(records, title="Run"), "traces")
    return ["".join(version["estimator"] for version in trace["versions"]) for trace in traces]


@pytest.mark.parametrize("other", [{"id": "x"}, {"step": 1}, {"problem": "?"}, {"tail": "8"}])
def test_only_records_of_the_same_trace_are_joined(make_record, other):
    records = [make_record(estimator="a"), make_record(estimator="b", **other)]
    assert estimators([*records, make_record(estimator="c")]) == ["ac", "b"]


def test_identical_rollouts_stay_apart_and_pair_up_in_order(make_record):
    assert estimators([make_record(estimator=name) for name in "aaabb"]) == ["ab", "ab", "a"]


def test_versions_may_be_cut_anywhere_and_share_one_text(make_record):
    first = make_record(["One.\r", "\nTwo."], tail="End", estimator="a")
    second = make_record(["One.\r\n"], tail="Two.End", estimator="b")
    assert estimators([first, second]) == ["ab"]
    assert render_page([first, second], title="Run").count("Two.") == 1


def test_the_budget_keeps_versions_together(make_record, monkeypatch):
    monkeypatch.setattr(page, "MAX_BYTES", 50_000)
    text = [f"$x_{{{t}}}^2 + \\frac{{1}}{{{t}}}$ " for t in range(20)]
    records = [make_record(text, id=i, estimator=name) for name in "abc" for i in range(40)]
    html = render_page(records, title="Run")
    traces = embedded(html, "traces")
    assert {len(trace["versions"]) for trace in traces} == {3}
    assert f"holds {len(traces)} of 40 traces" in html
    assert 40_000 < len(re.search(r'traces-json">(.*?)</script>', html)[1].encode()) <= 50_000


def methods(html):
    versions = (version for trace in embedded(html, "traces") for version in trace["versions"])
    return [(version["method"], version["rule"]) for version in versions]


@pytest.mark.parametrize(
    ("run", "method"),
    [
        ("v1", ("reference", "l1")),
        ("5193ae3/credit", ("the paper's method", "l1_conserving")),
        ("5193ae3/recipe/0", ("the fitted baseline", "baseline")),
    ],
)
def test_a_stored_runs_rule_comes_from_its_config(run, method, tmp_path):
    for name in "config.yaml", "credit.jsonl":
        shutil.copy(STORED / run / name, tmp_path)
    assert set(methods(write_report(tmp_path, "Run").read_text(encoding="utf-8"))) == {method}


def test_without_a_config_the_fitted_baseline_is_told_by_its_metrics_or_segments(make_record):
    run = STORED / "5193ae3" / "recipe" / "0"
    records, metrics = read_jsonl(run / "credit.jsonl"), read_jsonl(run / "metrics.jsonl")
    page = render_page(records, title="Run", metrics=metrics)
    assert set(methods(page)) == {("the fitted baseline", "baseline")}

    # The segments end at token 6, so they cover the first of these answers.
    spans = [[["thinking", 0, start], ["answer", start, 7]] for start in (4, 6)]
    page = render_page([make_record(rule=None, spans=each) for each in spans], title="Run")
    assert [rule for _, rule in methods(page)] == ["baseline", ""]


@pytest.mark.full
@pytest.mark.parametrize("template", ["qwen3", "llama3_1", "gptoss", "glm4moe"])
def test_an_episode_shows_its_replies_without_the_chat_template(template):
    from rredcot import Method, Rollout, redistribute
    from rredcot.credit.baseline import Baseline
    from rredcot.credit.estimators.numbers import Numbers
    from rredcot.credit.segmenters import ByTurn
    from rredcot.models.chat import Chat
    from rredcot.models.transcript import render
    from tests import tiny

    call = {"type": "function", "function": {"name": "add", "arguments": {"a": 2}}}
    messages = [
        {"role": "assistant", "content": "", "tool_calls": [call]},
        {"role": "tool", "content": "five"},
        {"role": "assistant", "content": "So 5."},
    ]
    chat = Chat(tiny.tokenizer(template))
    ids, mask = render(chat, messages)
    rollout = Rollout([9], ids, "5", mask=mask, reward=1.0, sibling_rewards=(0.0, 0.5))
    method = Method(segmenter=ByTurn(), estimator=Numbers(), sigma=Baseline())
    [credit] = redistribute(tiny.model(), chat, [rollout], method=method).credits

    [trace] = embedded(render_page([credit.record()], title="Run"), "traces")
    [version] = trace["versions"]
    [reply] = [part for part in version["parts"] if part["kind"] == "observation"]
    assert trace["text"][reply["from"] : reply["to"]] == "five"
    assert (version["method"], version["expected_rewards"]) == ("the fitted baseline", [0.25] * 2)


def test_curves_skip_nulls_and_carry_intervals():
    metrics = [{"step": 1, "reward": 0.5, "entropy": None}, {"step": 2, "reward": None}]
    numbers = {"avg@8": 0.3, "avg@8_low": 0.2, "avg@8_high": 0.4, "questions": 30}
    evaluations = [{"step": 0} | {f"eval/aime/{name}": value for name, value in numbers.items()}]
    html = render_page([], title="Run", metrics=metrics, evaluations=evaluations)
    assert {curve["title"]: curve["points"] for curve in embedded(html, "curves")} == {
        "aime avg@8": [[0, 0.3, 0.2, 0.4]],
        "Mean reward": [[1, 0.5, None, None]],
    }


def test_long_curves_are_thinned_and_say_so():
    html = render_page([], title="Run", metrics=[{"step": s, "reward": s} for s in range(3000)])
    points = embedded(html, "curves")[0]["points"]
    assert (len(points), points[0][0], points[-1][0]) == (MAX_POINTS, 0, 2999)
    assert "evenly chosen steps" in html


def test_write_report_reads_a_run_that_was_killed_mid_line(tmp_path, make_record):
    write_jsonl(tmp_path / "credit.jsonl", [make_record(step=1)])
    write_jsonl(tmp_path / "metrics.jsonl", [{"step": 1, "reward": 1.0}])
    write_jsonl(tmp_path / "evaluations.jsonl", [{"step": 0, "eval/demo/avg@4": 0.5}])
    with (tmp_path / "credit.jsonl").open("a") as file:
        file.write('{"id": "cut sh')
    assert write_report(tmp_path, "Run") == tmp_path / "report.html"
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (len(embedded(html, "traces")), len(embedded(html, "curves"))) == (1, 2)


def test_write_report_of_an_empty_run_says_so(tmp_path):
    assert "no traces to show" in write_report(tmp_path, "Run").read_text(encoding="utf-8")
    with pytest.raises(RredcotError, match="not a folder"):
        write_report(tmp_path / "missing", "Run")


@pytest.mark.parametrize(
    ("line", "message"), [("{", "line 1"), ("[]", "line 1"), ('{"format_version": 99}', "newer")]
)
def test_write_report_refuses_a_damaged_file(tmp_path, line, message):
    (tmp_path / "credit.jsonl").write_text(line + "\n")
    with pytest.raises(RredcotError, match=message):
        write_report(tmp_path, "Run")
