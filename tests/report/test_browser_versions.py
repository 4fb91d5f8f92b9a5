"""Two estimators on one trace, in headless Chromium."""

import re

import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.full


@pytest.fixture
def versions(make_record):
    same = {"completion_ids": [0] * 7}
    return [
        make_record(estimator="fine", **same),
        make_record(["Try 3. No, 5. ", "So 7."], estimator="coarse", boundaries=[0, 4, 6], **same),
        make_record(estimator="bars", values={}, **same),
    ]


def shown(page):
    return [picker.input_value() for picker in page.locator(".heading select").all()]


def active(page):
    return [part.locator(".active").all_text_contents() for part in page.locator(".column").all()]


def test_a_trace_is_listed_once_and_the_address_counts_traces(show, versions):
    page = show([*versions, *(record | {"id": "next"} for record in versions)], fragment="#2")
    expect(page.locator("#list button")).to_have_count(2)
    expect(page.locator("#facts")).to_contain_text("next")
    assert shown(page) == ["fine", "coarse"]


def test_pointer_and_keys_mark_the_same_tokens_in_both(show, versions):
    page = show(versions)
    left, right = page.locator(".column").all()
    left.locator(".segment").nth(1).hover()
    assert active(page) == [["No, 5. "], ["Try 3. No, 5. "]]
    page.keyboard.press("ArrowRight")
    assert active(page) == [["So 7."], ["So 7."]]
    right.locator(".shade").focus()
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowLeft")
    assert active(page) == [["Try 3. ", "No, 5. "], ["Try 3. No, 5. "]]
    expect(left.locator(".readout")).to_contain_text("Segments 1–2 of 3")
    expect(left.locator(".readout")).to_contain_text("answer term −1solution term +0.5")

    plot = right.locator(".values")
    plot.hover(position={"x": 0.5 * plot.bounding_box()["width"], "y": 40})
    assert active(page) == [["No, 5. "], ["Try 3. No, 5. "]]


def test_versions_from_different_tokenizers_are_linked_by_their_text(show, versions):
    other = versions[1] | {"boundaries": [0, 2, 40], "completion_ids": [0] * 41}
    page = show([versions[0], other])
    page.locator(".segment").nth(1).hover()
    assert active(page) == [["No, 5. "], ["Try 3. No, 5. "]]


def test_the_choice_of_estimators_lasts_and_can_go_back_to_one(show, make_record, versions):
    page = show([*versions, make_record(id="lone"), *(v | {"id": "last"} for v in versions)])
    page.get_by_label("Second method").select_option("bars")
    assert shown(page) == ["fine", "bars"]
    page.get_by_label("Method", exact=True).select_option("bars")
    assert shown(page) == ["bars", "fine"]
    page.locator("#list button").nth(1).click()
    expect(page.locator(".column")).to_have_count(1)
    expect(page.locator("#both")).to_be_hidden()
    page.keyboard.press("j")
    assert shown(page) == ["bars", "fine"]
    page.click("#both")
    assert shown(page) == ["bars"]
    page.click("#both")
    assert shown(page) == ["bars", "fine"]


def test_columns_stay_level_whatever_the_cuts_and_stack_when_narrow(show, make_record):
    text = "A line with $x^2$ in it.\n\n\\[\n\\frac{1}{2}\n\\]\n" * 30
    lines = make_record(text.splitlines(keepends=True))
    pieces = re.findall(".{1,7}", text, re.S)
    page = show([lines, make_record(pieces, estimator="b", values={}, fallback="negligible")])
    expect(page.locator(".values").last).to_contain_text("answer term")
    left, right = (ending.bounding_box() for ending in page.locator(".ending").all())
    assert left["y"] == pytest.approx(right["y"], abs=1)
    assert left["x"] + left["width"] < right["x"]

    page.set_viewport_size({"width": 360, "height": 700})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 360")
    upper, lower = (column.bounding_box() for column in page.locator(".column").all())
    assert upper["y"] + upper["height"] <= lower["y"]


def test_a_label_on_one_version_is_marked_in_both(show, versions):
    page = show([versions[0], versions[1] | {"first_error": 1, "error_span": [2, 4]}])
    assert page.locator(".text .in-error").all_text_contents() == ["No, 5. ", "Try 3. No, 5. "]
