"""Moving about by keys, address and search, in headless Chromium."""

import re

import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.full

# The segments that can be read whole: in the window, and not under the pinned chart.
READABLE = """(column) => {
  const covered = column.querySelector(".instruments").getBoundingClientRect().bottom;
  return [...column.querySelectorAll(".segment")]
    .filter((segment) => {
      const { top, bottom } = segment.getBoundingClientRect();
      return top >= covered && bottom <= innerHeight;
    })
    .map((segment) => Number(segment.dataset.t));
}"""
HIGHLIGHTED = """() => [...(CSS.highlights.get("match") ?? [])].map((found) => {
  const range = new Range();
  range.setStart(found.startContainer, found.startOffset);
  range.setEnd(found.endContainer, found.endOffset);
  return range.toString();
})"""


@pytest.fixture
def long_record(make_record):
    return make_record([f"line {t}\n" for t in range(200)])


def readable(page, column=0):
    return page.locator(".column").nth(column).evaluate(READABLE)


def marked(page, column=0):
    return int(page.locator(".column").nth(column).locator(".active").get_attribute("data-t"))


@pytest.mark.parametrize("menu", [".shade", "#step", ".heading select >> nth=0"])
def test_a_menu_leaves_the_keys_to_the_viewer(show, make_record, menu):
    page = show([make_record(id=i, step=1, estimator=name) for i in "xy" for name in "abj"])
    page.focus(menu)
    page.keyboard.press("ArrowDown")
    chosen = page.input_value(menu)
    assert chosen in ("segment advantage", "1", "b")
    page.keyboard.press("ArrowRight")
    expect(page.locator(".readout").first).to_contain_text("Segment 1 of 3")
    page.focus(menu)
    page.keyboard.press("j")
    expect(page).to_have_url(re.compile("#2$"))
    assert page.input_value(menu) == chosen


def test_a_new_address_opens_its_trace_even_if_a_filter_hides_it(show, make_record):
    records = [make_record(id=f"trace {i}", step=i, correct=i < 7) for i in range(1, 9)]
    page = show(records, fragment="#4")
    page.click("[value=right]")
    page.select_option("#step", "4")
    page.fill("#search", "trace 4")
    page.evaluate("location.hash = '#7'")
    expect(page.locator("#facts")).to_contain_text("trace 7")
    expect(page.locator("#list [aria-current]")).to_be_in_viewport()
    page.go_back()
    expect(page.locator("#facts")).to_contain_text("trace 4")


@pytest.mark.parametrize(("down", "up"), [("PageDown", "PageUp"), ("Space", "Shift+Space")])
def test_paging_skips_no_line_under_the_pinned_chart(show, long_record, down, up):
    page = show([long_record], size=(1280, 800))

    def turn(key):
        before = readable(page)
        page.keyboard.press(key)
        after = readable(page)
        assert 0 < len(set(before) & set(after)) <= 3
        return after[0] - before[0]

    assert turn(down) > 0
    assert turn(down) > 10
    assert turn(down) > 10
    assert turn(up) < -10


@pytest.mark.parametrize("key", ["ArrowRight", "ArrowLeft"])
@pytest.mark.parametrize("marked_before", [False, True])
def test_after_a_scroll_the_arrows_go_on_from_what_is_in_view(
    show, long_record, key, marked_before
):
    page = show([long_record])
    if marked_before:
        page.keyboard.press("ArrowRight")
    page.evaluate("scrollTo(0, 3000)")
    in_view = readable(page)
    page.keyboard.press(key)
    assert marked(page) in in_view
    assert readable(page) == in_view


def test_the_arrows_move_in_the_stacked_column_that_is_in_view(show, long_record):
    page = show([long_record, long_record | {"estimator": "other"}], size=(600, 800))
    page.evaluate("scrollTo(0, document.documentElement.scrollHeight - 2000)")
    in_view = readable(page, column=1)
    page.keyboard.press("ArrowRight")
    assert marked(page, column=1) in in_view
    assert readable(page, column=1) == in_view


@pytest.mark.parametrize("part", ["id", "problem", "answer", "solution", "tail"])
def test_the_search_finds_and_highlights_every_part(show, make_record, part):
    page = show([make_record(), make_record(**{part: "İ 🙂 A (Needle*) here"})])
    page.fill("#search", "(needle*")
    expect(page.locator("#list button")).to_have_count(1)
    assert page.evaluate(HIGHLIGHTED) == ["(Needle*"]
    page.fill("#search", "")
    assert page.evaluate(HIGHLIGHTED) == []


def test_a_match_may_span_segments_or_lie_in_a_drawn_formula(show, make_record):
    record = make_record(["A nee", "dle, ", r"$\frac{1}{2}$ and $x$"])
    page = show([record, record | {"id": "next"}])
    page.fill("#search", "needle")
    page.locator("#list button").last.click()
    assert page.evaluate(HIGHLIGHTED) == ["needle"]
    page.fill("#search", r"\frac")
    expect(page.locator(".formula.match .drawn")).to_have_css("outline-style", "solid")
    expect(page.locator(".formula.match mfrac")).to_be_visible()


def test_enter_goes_from_match_to_match(show, long_record):
    page = show([long_record | {"solution": "Add.\n" * 80 + "line 15"}])
    page.fill("#search", "line 15")
    expect(page.locator("#matches")).to_contain_text("12 matches")
    page.keyboard.press("Enter")
    assert page.locator("#solution").evaluate("(box) => box.scrollTop") > 1000
    for t in 15, 150:
        page.keyboard.press("Enter")
        assert t in readable(page)
    expect(page.locator("#matches")).to_contain_text("Match 3 of 12")
    page.keyboard.press("Shift+Enter")
    assert 15 in readable(page)


def test_the_search_does_not_mind_white_space(show, make_record):
    page = show([make_record(["so  far\n", "1 +2\n3"])])
    for query, found in ("so far 1", ["so  far\n1"]), ("1+ 2", ["1 +2"]), ("23", []):
        page.fill("#search", query)
        assert page.evaluate(HIGHLIGHTED) == found


def test_the_list_is_one_tab_stop_and_the_arrows_move_in_it(show, make_record):
    page = show([make_record(id=f"trace {i}") for i in range(60)])
    page.focus("#search")
    for key in "Tab", "ArrowDown":
        page.keyboard.press(key)
    expect(page.locator("#list button").nth(1)).to_be_focused()
    expect(page.locator("#facts")).to_contain_text("trace 1")
    page.keyboard.press("Tab")
    expect(page.locator("#trace :focus")).to_have_count(1)


def test_the_text_keeps_its_place_and_most_of_any_window_when_the_shading_changes(
    show, long_record
):
    page = show([long_record])
    page.add_style_tag(content="* { overflow-anchor: none }")  # As in Safari.
    for size in (1400, 1000), (900, 600), (360, 640), (700, 330):
        page.set_viewport_size({"width": size[0], "height": size[1]})
        page.evaluate("scrollTo(0, 3000)")
        page.evaluate(
            "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"
        )
        pinned, in_view = page.locator(".instruments").bounding_box(), readable(page)
        assert pinned["y"] + pinned["height"] <= size[1] / 3
        assert page.locator(".shade").bounding_box()["y"] >= 0
        for shading in "change from GRPO", "token advantage":
            page.select_option(".shade", shading)
            assert readable(page) == in_view
