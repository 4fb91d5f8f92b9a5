"""The key and the tooltips, in headless Chromium."""

import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from rredcot.files import read_jsonl

pytestmark = pytest.mark.full

ROOT = Path(__file__).parents[2]
ENTRIES = "(all) => all.map((entry) => [...entry.children].map((part) => part.textContent))"
TOOLTIPS = """(all) => all.map((name) => [
  name.textContent, name.title ?? name.parentNode.querySelector("title").textContent
])"""


def key(page):
    return dict(page.eval_on_selector_all("#key dl > div", ENTRIES))


def readout(page):
    page.keyboard.press("ArrowRight")
    return dict(page.eval_on_selector_all(".numbers > span", ENTRIES))


def test_every_name_is_in_the_key_and_a_tooltip(show, make_record):
    page = show([make_record()])
    numbers = ["answer term", "solution term", "δ", "σ", "segment advantage", "token advantage"]
    assert list(readout(page)) == numbers
    page.click("#key summary")
    expect(page.locator("#key dt", has_text="token advantage")).to_be_in_viewport()

    meanings = key(page)
    tooltips = page.eval_on_selector_all("main dfn:not(:has(b)), .values .name", TOOLTIPS)
    assert {name for name, _ in tooltips} == {
        *numbers,
        *("rule", "rollout advantage", "answer value", "solution value"),
    }
    assert all(meanings[name] == tooltip for name, tooltip in tooltips)
    assert set(page.locator(".shade option").all_text_contents()) <= set(meanings)
    assert not re.search(r"(?<!rollout )(?<!segment )(?<!token )advantage", page.inner_text("main"))


def test_the_colours_are_explained_without_a_click_for_each_shading(show, make_record):
    page = show([make_record()], size=(1280, 800))
    sentence = page.locator("#key-colours")
    expect(sentence).to_be_in_viewport()
    expect(sentence).to_contain_text("token advantage: training makes blue text more")
    page.select_option(".shade", "δ")
    expect(sentence).to_contain_text("δ: blue is positive")
    page.select_option(".shade", "change from GRPO")
    expect(sentence).to_contain_text("higher token advantage than under GRPO")


def test_only_advantages_are_blue_or_orange(show, make_record):
    blamed = {"segment_advantages": [-0.9], "token_advantages": [-2.7], "sigma": [0.9]}
    page = show([make_record(["Slip."], [-2.0], advantage=-1.0, **blamed)])
    assert readout(page)["σ"] == "0.9"
    colours = page.eval_on_selector_all(".numbers b", "(all) => all.map((b) => b.className)")
    assert colours == ["", "", "", "", "down", "down"]
    assert "a large σ is blame" in key(page)["σ"]


def test_an_advantage_that_no_group_gave_is_called_assumed(show, make_record):
    page = show([make_record(correct=False, reward=None), make_record(step=1)])
    expect(page.locator(".heading")).to_contain_text("rollout advantage +1 (assumed)")
    assert "even if it is wrong" in key(page)["rollout advantage"]
    page.keyboard.press("j")
    expect(page.locator(".heading")).not_to_contain_text("assumed")


def test_two_estimators_each_get_their_own_meanings(show, make_record):
    terms = dict.fromkeys(("reached", "constructor"), [1.0] * 3)
    other = make_record(estimator="mine", values={}, terms=terms)
    meanings = key(show([make_record(estimator="own_answer"), other]))
    assert "its own final answer" in meanings["answer value"]
    assert "number that the reference" in meanings["reached term"]
    assert meanings["constructor term"] == "One part of δ."
    assert "right or wrong" in meanings["δ (own_answer)"]
    assert "better" not in meanings["δ (mine)"]


def test_the_fitted_baseline_shows_the_reward_that_it_expected(show, make_record):
    fitted = {"rule": "Baseline", "estimator": "numbers", "values": {}, "tail": ""}
    numbers = {"expected_rewards": [0.25, 0.5, 0.875], "token_advantages": [0.75, 0.5, 0.125]}
    terms = dict.fromkeys(("reached", "answer", "strayed"), [1.0] * 3)
    page = show([make_record(step=1, terms=terms, **fitted, **numbers)])
    expect(page.locator(".heading")).to_contain_text("the fitted baseline")
    shown, meanings = readout(page), key(page)
    assert (shown["expected reward"], shown["token advantage"]) == ("0.25", "+0.75")
    assert page.locator(".values .name").all_text_contents() == list(shown)[-2:]
    assert set(shown) <= set(meanings)
    assert not {"σ", "rule", "segment advantage", "thinking"} & set(meanings)
    assert "One part of δ." not in meanings.values()


def test_the_page_shows_all_that_a_token_advantage_is_computed_from(show):
    paper, subgoals = read_jsonl(ROOT / "experiments" / "results" / "tutorial.jsonl")
    page = show(
        [
            paper | {"estimator": "reference_neutral", "rule": "L1Conserving"},
            subgoals | {"estimator": "subgoals", "rule": "Bounded"},
        ]
    )
    meanings = key(page)
    columns = page.locator(".column").all()
    methods = [("the paper's method", "l1_conserving", 3), ("subgoals", "bounded", 5)]
    for column, (method, rule, blamed) in zip(columns, methods, strict=True):
        assert column.locator(".heading :checked").text_content() == method
        assert f"rule {rule}" in column.locator(".heading").inner_text()
        assert meanings[f"rule ({method})"].startswith(rule)

        column.get_by_text("Most blamed").click()
        heading = column.locator(".readout").inner_text()
        segment, _, own, thinking = map(int, re.findall(r"\d+", heading)[:4])
        entries = column.locator(".numbers > span").evaluate_all(ENTRIES)
        shown = {name: float(number.replace("−", "-")) for name, number in entries}
        assert segment == blamed
        assert all({name, f"{name} ({method})"} & set(meanings) for name in shown)
        assert shown["token advantage"] == pytest.approx(-shown["σ"] * thinking / own, rel=0.01)


def test_a_stored_run_has_a_meaning_for_each_curve(show):
    run = ROOT / "tests" / "stored" / "v1"
    lines = {name: read_jsonl(run / f"{name}.jsonl") for name in ("metrics", "evaluations")}
    page = show(read_jsonl(run / "credit.jsonl"), **lines)
    tooltips = dict(page.eval_on_selector_all("figcaption dfn", TOOLTIPS))
    meanings = key(page)
    assert len(tooltips) == page.locator("figure").count()
    assert "95% interval" in meanings["held_out avg@4"]
    for name in "held_out avg@4", "Credit non-uniformity":
        assert tooltips[name].startswith(meanings[name])
    assert "σ" in readout(page)
