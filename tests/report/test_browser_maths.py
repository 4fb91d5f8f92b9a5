"""Formulas, in headless Chromium. Nothing here needs a maths font."""

import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.full

ALIGNED = ["So:\n", "\\begin{align}\n", "a &= 1 \\\\\n", "b &= 2\n", "\\end{align}\n", "Done."]


def test_maths_is_drawn_everywhere_and_its_source_is_one_click_away(show, make_record):
    text = r"🙂 $5 and $10 give \(\frac{1}{2}\), not \(\odd{3}\)."
    record = make_record([text], problem=text, solution=text, tail=text, answer=r"\frac{1}{2}")
    page = show([record, record | {"id": "next"}])
    parts = "#problem", "#solution", ".text", ".tail"
    for part in *parts, "#answer":
        over, under = (n.bounding_box() for n in page.locator(f"{part} mfrac mn").all())
        assert over["y"] + over["height"] <= under["y"]
    for part in parts:
        assert "".join(page.inner_text(part).split()) == r"🙂$5and$10give12,not\(\odd{3}\)."

    page.click("#problem .formula")
    assert page.inner_text("#problem") == text
    expect(page.locator(".text math")).to_be_visible()
    page.click("#latex")
    page.keyboard.press("j")
    assert [page.inner_text(part) for part in parts] == [text] * 4
    page.keyboard.press("m")
    expect(page.locator("math:visible")).to_have_count(5)


def test_a_formula_over_several_segments_shows_the_credit_of_each(show, make_record):
    page = show([make_record(ALIGNED, [1.0, 2.0, -3.0, 3.0, -1.0, 1.0])])
    expect(page.locator(".text mtr")).to_have_count(2)
    tiles = page.locator(".text .drawn .segment").all()
    assert len({tile.evaluate("e => getComputedStyle(e).backgroundColor") for tile in tiles}) == 4
    for number, tile in enumerate(tiles, start=2):
        tile.hover()
        expect(page.locator(".readout")).to_contain_text(f"Segment {number} of 6")
    page.keyboard.press("ArrowLeft")
    expect(tiles[2]).to_be_focused()

    page.keyboard.press("m")
    assert page.locator(".segment:visible").all_text_contents() == ALIGNED
    page.keyboard.press("ArrowLeft")
    expect(page.locator(":focus")).to_have_text(ALIGNED[2])


def test_a_formula_that_runs_into_the_tail_is_drawn_once(show, make_record):
    page = show([make_record(["So\n", "\\[\n"], tail="\\boxed{7}\n\\]")])
    expect(page.locator("math")).to_have_count(1)
    expect(page.locator("math .box")).to_have_css("border-top-style", "solid")
    page.hover(".tail .segment")
    expect(page.locator(".readout")).to_contain_text("Segment 2 of 2")
    page.click("#latex")
    assert page.inner_text(".text").split() == ["So", "\\["]
    assert page.inner_text(".tail").split() == ["\\boxed{7}", "\\]"]


def test_every_segment_of_a_token_level_formula_is_reached_by_the_keys(show, make_record):
    tokens = ["\\(", "\\frac", "", "{1}", "{2}", "\\) and $", "x$", "\n", "\n", ""]
    page = show([make_record(tokens)])
    page.focus("#shade")
    page.keyboard.press("Tab")
    for t in range(len(tokens)):
        expect(page.locator(":focus")).to_have_attribute("data-t", str(t))
        page.keyboard.press("ArrowRight")


def test_markup_in_a_formula_stays_text(show, make_record):
    markup = "<img src=x onerror=window.hacked=1></math></script>"
    page = show([make_record([rf"\(\text{{{markup}}}\) \(\href{{page.html}}{{x}}\)"])])
    assert page.text_content(".text mtext").replace("\xa0", " ") == markup
    assert r"\(\href{page.html}{x}\)" in page.inner_text(".text")
    expect(page.locator("main :is(img, [href])")).to_have_count(0)


def test_a_wide_formula_scrolls_and_leaves_the_page_narrow(show, make_record):
    wide = "+".join("x" * 200)
    page = show([make_record([f"${wide}$ $${wide}$$"], problem=f"${wide}$", answer=f"${wide}$")])
    page.set_viewport_size({"width": 360, "height": 700})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 360")
    assert page.evaluate("""() => [...document.querySelectorAll(".text .drawn")].map((drawn) => {
      drawn.scrollLeft = 500;
      return drawn.scrollLeft;
    })""") == [500, 500]
