"""Nothing is cut off or out of sight without a sign, in headless Chromium."""

import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.full

LAPTOP, PHONE = (1280, 800), (360, 700)
METRICS = [
    *("reward", "accuracy", "completions/mean_length", "entropy", "grad_norm"),
    *("credit/nonuniformity", "credit/reversed", "credit/first_segment_share"),
]
CUT = """(all) => all
  .filter((box) => box.scrollWidth > box.clientWidth || box.scrollHeight > box.clientHeight + 1)
  .map((box) => box.textContent)"""
SIGN = "(box) => getComputedStyle(box, '::after').content"


@pytest.fixture
def subgoals_record(make_record):
    """The estimator with the most lanes in the chart, and the most numbers in the readout."""
    terms = dict.fromkeys(("reached", "strayed", "doubt"), [-0.00123] * 3)
    return make_record(estimator="subgoals", values={}, terms=terms, advantage=-0.00123)


@pytest.fixture
def show_training(show, subgoals_record):
    scores = {"avg@4": 0.125, "avg@4_low": 0.00829, "avg@4_high": 0.709}
    evaluation = {f"eval/held_out/{name}": score for name, score in scores.items()}

    def open_page(problem="A problem that takes many lines. " * 60, **options):
        record = subgoals_record | {"problem": problem}
        return show(
            [record | {"id": f"trace {i}", "step": i} for i in range(1, 41)],
            metrics=[{"step": step} | dict.fromkeys(METRICS, step / 70) for step in range(40)],
            evaluations=[{"step": step} | evaluation for step in (0, 1000)],
            **{"size": LAPTOP} | options,
        )

    return open_page


@pytest.mark.parametrize("shading", ["token advantage", "δ"])
def test_a_bar_is_drawn_at_its_true_size(show, make_record, shading):
    numbers = [0.05] * 20 + [-8.39, 2.0]
    page = show([make_record(["word "] * 22, token_advantages=numbers, delta=numbers)])
    page.select_option(".shade", shading)
    up, down = (page.locator(f".values path.{sign}").bounding_box() for sign in ("up", "down"))
    assert down["height"] / up["height"] == pytest.approx(8.39 / 2, rel=0.01)
    expect(page.locator(".values")).to_contain_text("−8.39")


def test_a_terms_bar_is_true_too_and_shows_among_thousands(show, make_record):
    page = show([make_record(["a "] * 3000, [0.05] * 2999 + [-8.39], values={})])
    expect(page.locator(".values")).to_contain_text("−8.39")
    assert page.locator(".values .down.term").first.bounding_box()["width"] >= 0.99


@pytest.mark.parametrize("part", ["#problem", "#solution", "#answer", ".text"])
def test_a_wide_formula_has_an_arrow_until_its_end_is_in_view(show, make_record, part):
    text = "$" + "+".join("x" * 100) + "$ and $y$"
    page = show([make_record([text], problem=text, solution=text, answer=text)], size=LAPTOP)
    wide, short = page.locator(f"{part} .drawn").all()
    assert "→" in wide.evaluate(SIGN)
    assert short.evaluate(SIGN) == "none"
    wide.evaluate("(box) => box.scrollTo(box.scrollWidth, 0)")
    expect(wide).not_to_have_class("drawn more-right")
    assert wide.evaluate(SIGN) == "none"


@pytest.mark.parametrize("part", ["problem", "solution"])
def test_a_long_problem_or_solution_says_that_there_is_more(show, make_record, part):
    page = show([make_record(**{part: "A line.\n" * 60}), make_record(id="short")])
    assert "↓" in page.locator(f"#{part}").evaluate(SIGN)
    page.keyboard.press("j")
    assert page.locator(f"#{part}").evaluate(SIGN) == "none"


def test_under_a_problem_of_a_few_lines_a_short_trace_is_whole_on_the_first_screen(show_training):
    page = show_training(problem="A problem that takes several lines. " * 6)
    expect(page.locator(".segment").last).to_be_in_viewport(ratio=1)


def test_a_training_page_has_a_trace_on_its_first_screen(show_training):
    page = show_training()
    expect(page.locator(".segment").first).to_be_in_viewport(ratio=1)
    assert page.locator("#curves figure:visible").count() >= 5
    page.get_by_text("Show all 9").click()
    expect(page.locator("#curves .dot:visible")).to_have_count(9)


@pytest.mark.parametrize("size", [LAPTOP, PHONE])
def test_no_interval_or_title_of_a_curve_is_cut(show_training, size):
    page = show_training(size=size)
    expect(page.locator("#curves figure").first).to_contain_text("0.00829–0.709")
    assert page.eval_on_selector_all("#curves :is(figcaption, p)", CUT) == []


def test_two_evaluations_are_two_points_with_intervals_and_no_line(show_training):
    evaluated, trained, *_ = show_training().locator("#curves figure").all()
    expect(evaluated.locator(".line, .area")).to_have_count(0)
    expect(evaluated.locator(".point")).to_have_count(2)
    expect(evaluated.locator(".interval")).to_have_count(2)
    expect(trained.locator(".line")).to_have_count(1)


def test_the_list_keeps_the_open_trace_in_view(show_training):
    page = show_training(fragment="#39")
    entry = page.locator("#list [aria-current]")
    expect(entry).to_be_in_viewport(ratio=0.98)
    page.keyboard.press("j")
    expect(entry).to_be_in_viewport(ratio=0.98)
    for query in "trace 40", "":
        page.fill("#search", query)
        expect(entry).to_be_in_viewport(ratio=0.98)
    page.get_by_text("Show all 9").click()
    expect(entry).to_be_in_viewport(ratio=0.98)


@pytest.mark.parametrize("size", [LAPTOP, PHONE])
def test_every_number_of_a_segment_fits_beside_another_column(show, subgoals_record, size):
    page = show([subgoals_record, subgoals_record | {"estimator": "reference_neutral"}], size=size)
    page.keyboard.press("ArrowRight")
    expect(page.locator(".readout").first).to_contain_text("token advantage")
    assert page.eval_on_selector_all(".readout, .numbers > *, .heading, .heading > span", CUT) == []
