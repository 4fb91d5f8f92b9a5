"""The page as a reader meets it, in headless Chromium."""

import html
import re

import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.full

# The sRGB of each segment's background and of the text, whatever space CSS mixed them in.
COLOURS = """() => {
  const pen = new OffscreenCanvas(1, 1).getContext("2d");
  const rgb = (colour) => {
    pen.fillStyle = colour;
    pen.fillRect(0, 0, 1, 1);
    return [...pen.getImageData(0, 0, 1, 1).data.slice(0, 3)];
  };
  const styles = [...document.querySelectorAll(".segment")].map((s) => getComputedStyle(s));
  return [styles.map((style) => rgb(style.backgroundColor)), rgb(styles[0].color)];
}"""


def luminance(rgb):
    r, g, b = (c / 3294.6 if c <= 10 else ((c / 255 + 0.055) / 1.055) ** 2.4 for c in rgb)
    return 0.2126 * r + 0.7152 * g + 0.0722 * b


def test_any_text_shows_as_text(show, make_record, hostile):
    text, shown = hostile
    fields = dict.fromkeys(("id", "problem", "answer", "solution", "tail", "fallback"), text)
    record = make_record([text], terms={text: [1.0]}, values={text: [0, 1]}, **fields)
    page = show([record], title=text, evaluations=[{"step": 0, f"eval/{text}/avg@1": 1.0}])
    page.click("#latex")
    page.hover(".segment")
    for part in ("h1", "#problem", "#answer", "#solution", ".text", ".tail"):
        assert page.inner_text(part) == shown
    for part in ("#facts", ".uniform", ".readout", ".values", "figcaption"):
        assert shown in page.text_content(part)
    assert page.evaluate("[window.hacked, document.images.length]") == [None, 0]


def test_hover_and_keyboard_show_the_terms_and_move_the_curves_cursor(show, make_record):
    page = show([make_record()])
    page.get_by_text("No, 5. ", exact=True).and_(page.locator(".segment")).hover()
    expect(page.locator(".readout")).to_contain_text("answer term −2solution term +0.25")
    second = page.locator(".cursor").bounding_box()
    page.keyboard.press("ArrowRight")
    expect(page.locator(".segment").nth(2)).to_be_focused()
    expect(page.locator(".readout")).to_contain_text("answer term +4")
    third = page.locator(".cursor").bounding_box()
    assert third["x"] == pytest.approx(second["x"] + second["width"], abs=1)


def test_tab_reaches_the_text(show, make_record):
    page = show([make_record()])
    page.focus(".shade")
    page.keyboard.press("Tab")
    expect(page.locator(".readout")).to_contain_text("Segment 1 of 3")


def test_the_curve_leads_into_a_token_level_trace_among_hundreds(show, make_record):
    tokens = [f" t{t}" if t % 40 else "\n\n" for t in range(25_000)]
    page = show([make_record(tokens), *[make_record()] * 300])
    assert page.text_content(".text") == "".join(tokens)
    width = page.locator(".values").bounding_box()["width"]
    page.click(".values", position={"x": 0.9 * width, "y": 40})
    active = page.locator(".segment.active")
    assert 22_000 < int(active.get_attribute("data-t")) < 23_000
    expect(active).to_be_in_viewport()
    expect(page.locator(".values")).to_be_in_viewport()


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_shades_are_signed_readable_and_survive_an_outlier(show, make_record, scheme):
    advantages = [1.0, -1.0, 0.0, 0.5, 1e6, -1e6] + [1.0, -1.0] * 10
    page = show([make_record(["word "] * 26, token_advantages=advantages)])
    page.emulate_media(color_scheme=scheme)
    shades, ink = page.evaluate(COLOURS)
    up, down, zero, half = (blue - red for red, _, blue in shades[:4])
    assert down + 40 < zero < half < up
    assert up > zero + 40
    for shade in shades:
        darker, lighter = sorted([luminance(shade), luminance(ink)])
        assert (lighter + 0.05) / (darker + 0.05) >= 4.5
    expect(page.locator(".legend")).to_have_text("≤ −1.5≥ +1.5")


def test_equal_advantages_end_the_scale_and_shade_the_answer_too(show, make_record):
    page = show([make_record(advantage=-0.866, token_advantages=[-0.866] * 3)])
    expect(page.locator(".legend")).to_have_text("−0.866+0.866")
    shades = page.eval_on_selector_all(
        ".shaded", "(all) => all.map((s) => s.style.backgroundColor)"
    )
    assert page.locator(".tail .shaded").count()
    assert len(set(shades)) == 1


def test_a_rollout_that_was_cut_off_says_so(show, make_record):
    page = show([make_record(correct=False, truncated=True), make_record(id="whole")])
    expect(page.locator("#facts")).to_contain_text("cut off")
    expect(page.locator("#list button", has_text="cut off")).to_have_count(1)
    page.keyboard.press("j")
    expect(page.locator("#facts")).not_to_contain_text("cut off")


def test_shading_by_another_quantity_lasts_to_the_next_trace(show, make_record):
    page = show([make_record(), make_record(answer_term=[3.0, -3.0, 1.0])])
    page.select_option(".shade", "answer term")
    page.locator("#list button").last.click()
    expect(page.locator(".legend")).to_have_text("−3+3")


def test_filters_combine(show, make_record):
    outcomes = [(0, True), (0, False), (5, False), (5, None)]
    page = show([make_record(id=f"r{i}", step=s, correct=c) for i, (s, c) in enumerate(outcomes)])
    listed = page.locator("#list button")
    page.click("[value=wrong]")
    expect(listed).to_have_count(2)
    page.select_option("#step", "5")
    expect(listed).to_have_count(1)
    expect(page.locator("#facts")).to_contain_text("r2")
    page.click("[value=right]")
    expect(page.locator("#nothing")).to_be_visible()
    page.select_option("#step", "")
    expect(page.locator("#facts")).to_contain_text("r0")
    page.click("[value=all]")
    page.fill("#search", "R3")
    expect(listed).to_have_count(1)


def test_a_learning_curve_leads_to_the_nearest_step_with_traces(show, make_record):
    metrics = [{"step": step, "reward": step / 10} for step in range(11)]
    page = show([make_record(step=1), make_record(step=9)], metrics=metrics)
    plot = page.locator("#curves svg")
    plot.click(position={"x": plot.bounding_box()["width"] - 6, "y": 30})
    expect(page.locator("#facts")).to_contain_text("step 9")

    page.hover("h1")
    expect(page.locator("figcaption")).to_contain_text("step 9")
    mark, dot = (plot.locator(part).bounding_box() for part in (".chosen", ".dot"))
    assert mark["x"] + mark["width"] / 2 == pytest.approx(dot["x"] + dot["width"] / 2, abs=1)
    page.select_option("#step", "")
    expect(plot.locator(".chosen")).to_have_count(0)


def test_the_search_status_follows_a_click_on_a_curve(show, make_record):
    records = [make_record(["needle"], step=1), make_record(step=9)]
    page = show(records, metrics=[{"step": step, "reward": 0.0} for step in (1, 9)])
    page.fill("#search", "needle")
    plot = page.locator("#curves svg")
    for x, status in (plot.bounding_box()["width"] - 6, "No matches"), (30, "1 match"):
        plot.click(position={"x": x, "y": 30})
        expect(page.locator("#matches")).to_contain_text(status)


def test_the_theme_lasts_through_a_reload(show, make_record):
    page = show([make_record()])
    page.click("#theme")
    page.reload()
    page.evaluate("localStorage.clear()")  # For the next test.
    expect(page.locator("html")).to_have_css("color-scheme", "dark")


def test_the_address_names_a_trace(show, make_record):
    page = show([make_record(id="first"), make_record(id="second")], fragment="#999")
    expect(page.locator("#nothing")).to_contain_text("no trace #999")
    expect(page.locator("#trace")).to_be_hidden()
    page.evaluate("location.hash = '#2'")
    expect(page.locator("#facts")).to_contain_text("second")
    page.keyboard.press("k")
    expect(page).to_have_url(re.compile("#1$"))


def test_odd_records_draw_and_fit_a_phone(show, make_record, odd_records):
    records = [*odd_records, make_record(["x" * 900], id="y" * 900, answer="z" * 900)]
    page = show(records, metrics=[{"step": 1, "reward": 0.0}])
    page.set_viewport_size({"width": 360, "height": 700})
    for record in records:
        page.keyboard.press("ArrowRight")
        assert page.text_content(".text") == "".join(record["segments"])
        assert not re.search("NaN|undefined|null|Infinity", page.inner_html("main"))
        page.wait_for_function("() => document.documentElement.scrollWidth <= 360")
        page.keyboard.press("j")


def test_it_works_in_a_sandboxed_frame(show, make_record):
    def framed(report):
        size = 'width="1000" height="500"'
        return f'<iframe sandbox="allow-scripts" {size} srcdoc="{html.escape(report)}"></iframe>'

    page = show([make_record(), make_record(correct=False)], wrap=framed)
    frame = page.frame_locator("iframe")
    frame.locator("[value=wrong]").click()
    frame.locator("#theme").click()
    frame.locator(".segment").last.hover()
    expect(frame.locator(".readout")).to_contain_text("Segment 3 of 3")
    expect(frame.locator("#facts")).to_contain_text("Wrong")


def test_it_starts_in_a_frame_that_is_still_hidden(show, make_record):
    def hidden(report):
        return f'<iframe hidden width="1000" height="700" srcdoc="{html.escape(report)}"></iframe>'

    page = show([make_record(["$x$ ", "and $y$"], error_span=[2, 4])], wrap=hidden)
    page.evaluate("document.querySelector('iframe').hidden = false")
    frame = page.frame_locator("iframe")
    frame.locator("#error").click()
    expect(frame.locator(".readout")).to_contain_text("Segment 2 of 2")


def test_a_prefix_stands_apart_as_given_text(show, make_record, hostile):
    raw, shown = hostile
    spans = [["prefix", 0, 5], ["thinking", 5, 9], ["answer", 9, 10]]
    tokens = {"spans": spans, "boundaries": [5, 7, 9], "completion_ids": [0] * 10}
    page = show([make_record(["Try 3. ", "So 7."], prefix=raw, **tokens)])
    page.click("#latex")
    assert page.inner_text(".given .prefix") == shown
    assert "not trained on" in page.text_content("#key div:has(dt:text('given prefix'))")
    assert "2 segments · 4 thinking tokens" in page.inner_text(".readout")
    assert "prefix · 5 tokens" in page.text_content("#list")
    page.fill("#search", "中文")
    expect(page.locator("#matches")).to_contain_text("1 match")
