"""Formulas, in headless Chromium. Nothing here needs a maths font."""

import random
from importlib.resources import files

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

    expect(page.locator("#list mfrac")).to_have_count(2)

    page.click("#problem .formula")
    assert page.inner_text("#problem") == text
    expect(page.locator(".text math")).to_be_visible()
    page.click("#latex")
    page.keyboard.press("j")
    assert [page.inner_text(part) for part in parts] == [text] * 4
    page.keyboard.press("m")
    expect(page.locator("#trace math:visible")).to_have_count(5)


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
    expect(page.locator("math [style*=border]")).to_have_css("border-top-style", "solid")
    page.hover(".tail .segment")
    expect(page.locator(".readout")).to_contain_text("Segment 2 of 2")
    page.click("#latex")
    assert page.inner_text(".text").split() == ["So", "\\["]
    assert page.inner_text(".tail").split() == ["\\boxed{7}", "\\]"]


def test_every_segment_of_a_token_level_formula_is_reached_by_the_keys(show, make_record):
    tokens = ["\\(", "\\frac", "", "{1}", "{2}", "\\) and $", "x$", "\n", "\n", ""]
    page = show([make_record(tokens)])
    page.focus(".shade")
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


@pytest.fixture(scope="module")
def scripts(browser):
    """An empty page in which the viewer's functions on formulas can be called."""
    page = browser.new_page()
    page.set_content("<!doctype html>")
    for name in "temml/temml.min.js", "maths.js":
        script = files("rredcot.report") / "assets" / name
        page.add_script_tag(content=script.read_text(encoding="utf-8"))
    return page


@pytest.fixture
def find(scripts):
    return lambda text, by="findFormulas": scripts.evaluate(f"(text) => {by}(text)", text)


@pytest.fixture
def draw(scripts):
    """Return a formula's MathML, or None if it stays as written."""
    call = "(latex) => typeset({ latex, display: true })?.outerHTML"
    return lambda latex: scripts.evaluate(call, latex)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"So \(a\), $b$ and $ c + 1 $.", [("a", False), ("b", False), ("c + 1", False)]),
        ("\\[\na\n\\]\n$$\nb\n$$", [("a", True), ("b", True)]),
        (r"It is \boxed{\frac{1}{2}}.", [(r"\boxed{\frac{1}{2}}", False)]),
        (r"\begin{cases}a\end{cases}", [(r"\begin{cases}a\end{cases}", True)]),
        (r"\[ a \\[2pt] b \]", [(r"a \\[2pt] b", True)]),
        ("It costs $5, so $x = 5$.", [("x = 5", False)]),
        (r"$\$5$, $2x$, the $n$th", [(r"\$5", False), ("2x", False), ("n", False)]),
        (r"$3 \text{ of the eggs}$", [(r"3 \text{ of the eggs}", False)]),
        ("$a$$b$", [("a", False), ("b", False)]),
        (r"Open \( and then \(x\)", [("x", False)]),
    ],
)
def test_formulas_are_found(find, text, expected):
    assert [(formula["latex"], formula["display"]) for formula in find(text)] == expected


@pytest.mark.parametrize(
    "text",
    [
        "It costs $5 and $10.",
        "$5-$10, or $3+$4=$7",
        "$0.50 each, so 6*.50=$<<6*.5=3>>3",
        "$2 - $.50",
        r"$5 \times 3 = $15",
        "5$ or 10$, and 5 $ or 10 $",
        r"\$5 and \$x\$",
        "It is $5.\n\nThat is in $.",
        "Big $$ if we sell them all, so $$",
        "Use $HOME/$USER or `$a$` or\n```\n$b$\n```",
        r"Cut off at \[ x = \boxed{",
    ],
)
def test_money_code_and_unclosed_formulas_are_text(find, text):
    assert find(text) == []


def test_an_answer_needs_no_delimiters(find):
    def latex(answer):
        return [formula["latex"] for formula in find(answer, by="findInAnswer")]

    for answer in r"\frac{1}{2}", "x^2", r"\$5\text{ a day}", r"1, \boxed{2}":
        assert latex(answer) == [answer]
    assert latex("$x^2$") == ["x^2"]
    assert latex("42") == latex("the file my_data") == []


@pytest.mark.parametrize("unit", [r"\(", r"\[", "$1 ", r"\boxed{", r"\begin{align}", "`", "\\"])
def test_a_model_that_repeats_an_opener_hides_no_later_formula(find, unit):
    assert find(unit * 30_000 + r" \(x\)")[-1]["latex"] == "x"


def test_any_text_gives_its_formulas_in_order(find):
    pieces = [*"x1{}^_&$%` \n", r"\\", "$$", r"\(", r"\)", r"\[", r"\]", r"\boxed"]
    pieces += [r"\begin{cases}", r"\end{cases}"]
    text, done = "".join(random.Random(0).choices(pieces, k=5000)), 0
    for formula in find(text):
        assert done <= formula["start"] < formula["end"] <= len(text)
        assert formula["latex"] in text[formula["start"] : formula["end"]]
        done = formula["end"]
    assert done


@pytest.mark.parametrize("name", ["align", "align*", "aligned", "cases", "pmatrix", "split"])
def test_environments_are_tables_without_invented_numbers(draw, name):
    drawn = draw(rf"\begin{{{name}}} a &= b \\[2pt] c &= d \end{{{name}}}")
    assert (drawn.count("<mtr"), drawn.count("<mtd")) == (2, 4)


def test_an_eqnarray_has_three_columns(draw):
    assert draw(r"\begin{eqnarray} a &=& b \\ c &=& d \end{eqnarray}").count("<mtd") == 6


def test_a_per_cent_sign_starts_no_comment(draw):
    assert "<mi>x</mi>" in draw("20% + x")


@pytest.mark.parametrize(
    "latex",
    [
        "",
        r"1 + \unknown{x}",
        r"\mathunknown{x}",
        r"\begin{tikzcd} a \end{tikzcd}",
        r"\frac{1}",
        r"\frac{1}{2",
        r"\left( x",
        "x^",
        "a & b",
        r"\phantom{hidden}",
        r"\href{page.html}{x}",
        r"\style{position:fixed}{x}",
        r"\class{segment}{x}",
        r"\color{white} x",
        r"\rule{999em}{999em}",
        r"\kern{999em} x",
        r"\unicode{x202e}",
        r'\text{\char"202e}',
        r"\label{trace} x \tag{1}",
        r"\equilibriumRight{" * 40 + "x" + "}" * 40,
        r"\cancelto{0}{" * 40 + "x" + "}" * 40,
        r"\ref{trace}",
        r"\includegraphics{page.png}",
        r"\colorbox{black}{x}",
        r"\llap{x} y",
        r"\left(" * 300 + "x" + r"\right)" * 300,
        r"\def\a{\a\a}\a",
        r"\newcommand{\a}{xx}\a",
        "x^{" * 500 + "x" + "}" * 500,
        r"\sqrt" * 700 + " x",
        "x+" * 5000,
    ],
    ids=lambda latex: latex[:30],
)
def test_what_cannot_be_drawn_whole_and_safely_stays_as_written(draw, latex):
    assert draw(latex) is None


def test_no_formula_asks_for_a_font_or_an_image(show, make_record):
    page = show([make_record([r"$f'(x)$ $\mathscr{L}$ $\cancel{x}$ $\cancelto{0}{x}$"], tail="")])
    expect(page.locator("math")).to_have_count(3)
    page.evaluate("document.fonts.ready.then(() => {})")
