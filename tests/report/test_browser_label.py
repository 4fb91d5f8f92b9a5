"""The labelled first error, in headless Chromium."""

import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from rredcot.files import read_jsonl

pytestmark = pytest.mark.full


@pytest.mark.parametrize(
    ("span", "marked", "place"),
    [
        ([2, 4], ["No, 5. "], "segment 2"),
        ([1, 3], ["Try 3. ", "No, 5. "], "within segments 1–2"),
        ([4, 7], ["So 7.", "Done"], "segment 3 and after the thinking"),
        ([6, 7], ["Done"], "after the thinking"),
    ],
)
def test_the_error_is_marked_in_the_text_the_curve_and_the_list(
    show, make_record, span, marked, place
):
    page = show([make_record(first_error=1, error_span=span, tail="Done")])
    wrong = page.locator(".completion .in-error")
    assert wrong.all_text_contents() == marked
    expect(wrong.first).to_have_css("text-decoration-style", "wavy")
    flag = page.get_by_role("img", name="First error").bounding_box()
    assert flag["y"] == pytest.approx(wrong.first.bounding_box()["y"], abs=4)
    expect(page.locator("#error")).to_have_text(f"⚑ Labelled first error: {place}")

    def tokens(mark, axis):
        mark, axis = (page.locator(part).last.bounding_box() for part in (mark, axis))
        edges = mark["x"], mark["x"] + mark["width"]
        return [7 * (edge - axis["x"]) / axis["width"] for edge in edges]

    assert tokens(".error-band", ".values .rule") == pytest.approx(span, abs=0.1)
    assert tokens(".error-frame", ".strips") == pytest.approx(span, abs=0.1)
    expect(page.locator("#list")).to_contain_text("⚑ error")


@pytest.mark.parametrize("span", [[300, 302], [400, 401]], ids=["thinking", "tail"])
@pytest.mark.parametrize("way", ["#error", ".values .flag", "key"])
def test_the_reader_can_jump_to_the_error(show, make_record, span, way):
    page = show([make_record(["line\n"] * 200, first_error=9, error_span=span, tail="Done")])
    wrong = page.locator(".completion .in-error")
    expect(wrong).not_to_be_in_viewport()
    if way == "key":
        page.keyboard.press("e")
    else:
        page.click(way)
    expect(wrong).to_be_in_viewport()
    if span[0] < 400:
        expect(page.locator(".readout")).to_contain_text(re.compile("Segment 151 .* ⚑ first error"))


def test_a_sound_trace_says_so_and_an_old_record_says_nothing(show, make_record):
    old = read_jsonl(Path(__file__).parents[1] / "stored" / "v1" / "credit.jsonl")
    page = show([make_record(first_error=-1, error_span=None), *old])
    expect(page.locator("#sound")).to_be_visible()
    expect(page.locator("#list button").first).to_contain_text("no error")
    expect(page.locator("#list button")).to_have_count(1 + len(old))
    for record in old:
        page.keyboard.press("j")
        page.keyboard.press("e")
        expect(page.locator(".readout")).to_contain_text(f"{len(record['segments'])} segment")
        expect(page.locator("#sound:visible, #error:visible, .error-band")).to_have_count(0)
