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


def test_every_name_is_in_the_key_the_manual_and_a_tooltip(show, make_record):
    page = show([make_record()])
    numbers = ["answer term", "solution term", "δ", "σ", "segment advantage", "token advantage"]
    assert list(readout(page)) == numbers
    page.get_by_text("Key to the numbers").click()
    expect(page.locator("#key dt", has_text="token advantage")).to_be_in_viewport()

    meanings = key(page)
    tooltips = page.eval_on_selector_all("main dfn, .values .name", TOOLTIPS)
    assert {name for name, _ in tooltips} == {
        *numbers,
        *("estimator", "rollout advantage", "answer value", "solution value"),
    }
    assert all(meanings[name] == tooltip for name, tooltip in tooltips)
    assert set(page.locator("#shade option").all_text_contents()) <= set(meanings)
    assert not re.search(r"(?<!rollout )(?<!segment )(?<!token )advantage", page.inner_text("main"))

    manual = (ROOT / "docs" / "viewer.md").read_text(encoding="utf-8")
    assert [name for name in meanings if name not in manual] == ["shortcuts"]


def test_the_colours_are_explained_without_a_click_for_each_shading(show, make_record):
    page = show([make_record()], size=(1280, 800))
    sentence = page.locator("#key-colours")
    expect(sentence).to_be_in_viewport()
    expect(sentence).to_contain_text("Blue text is made more likely")
    page.select_option("#shade", "δ")
    expect(sentence).to_contain_text("Blue text has a positive δ")
    page.select_option("#shade", "change from GRPO")
    expect(sentence).to_contain_text("higher advantage than under GRPO")


def test_sigma_is_not_blue_on_the_most_blamed_segment(show, make_record):
    blamed = {"segment_advantages": [-0.9], "token_advantages": [-2.7], "sigma": [0.9]}
    page = show([make_record(["Slip."], [-2.0], advantage=-1.0, **blamed)])
    assert readout(page)["σ"] == "0.9"
    colours = page.eval_on_selector_all(".numbers b", "(all) => all.map((b) => b.className)")
    assert colours[-4:] == ["down", "", "down", "down"]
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
    assert "number of the reference" in meanings["reached term"]
    assert meanings["constructor term"] == "One part of δ."
    assert "right or wrong" in meanings["δ (own_answer)"]
    assert meanings["δ (mine)"].endswith("the sum of its terms.")


@pytest.mark.parametrize("known_by", ["record", "metrics"])
def test_a_fitted_baseline_is_explained_by_v_and_has_no_sigma(show, make_record, known_by):
    no_estimator = {"values": {}, "terms": {}, "delta": [0.0] * 3, "estimator": "none"}
    # A rollout that ran out of tokens has no answer to cut, so only the metrics tell.
    spans = [["thinking", 0, 4], ["answer", 4, 6]] if known_by == "record" else [["thinking", 0, 6]]
    metrics = [{"step": 1, "credit/baseline_weight": 0.0, "credit/explained": 0.1}]
    page = show(
        [make_record(step=1, spans=spans, tail="", **fields) for fields in (no_estimator, {})],
        metrics=metrics if known_by == "metrics" else [],
    )
    page.click("#both")
    assert list(readout(page)) == ["segment advantage", "token advantage"]
    meanings = key(page)
    assert "the reward minus V" in meanings["token advantage"]
    assert "reward expected before a segment" in meanings["V"]
    assert not {"σ", "δ"} & set(meanings)
    assert ("Variance explained" in meanings) == (known_by == "metrics")
    page.select_option(".heading select", "reference")
    assert "predict V" in key(page)["δ"]


def test_a_reply_is_explained_and_left_out_of_its_segments_tokens_and_bar(show, make_record):
    spans = [["action", 0, 2], ["observation", 2, 10], ["thinking", 10, 12], ["answer", 12, 13]]
    talk = make_record(
        ["call reply ", "So 7."],
        [1.0, -1.0],
        boundaries=[0, 10, 12],
        spans=spans,
        span_chars=[5, 6, 5, 9],
    )
    page = show([talk, make_record(id="plain")])
    page.keyboard.press("ArrowRight")
    expect(page.locator(".readout")).to_contain_text("2 tokens, and 8 from the tool")
    call, last = (page.locator(f".values .{sign}").bounding_box() for sign in ("up", "down"))
    assert call["width"] == pytest.approx(last["width"], abs=1)
    meanings = key(page)
    assert "not trained on" in meanings["reply"]
    assert "call" in meanings["turn"]
    assert "σ" in meanings
    page.keyboard.press("j")
    assert "reply" not in key(page)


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
