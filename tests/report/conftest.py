import shutil
from itertools import accumulate, pairwise

import pytest
from playwright.sync_api import sync_playwright

from rredcot.report.page import render_page

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    assert path, "install Chromium and put it on PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture(scope="module")
def tab(browser):
    """A module's tests share one, since opening a tab takes longer than most of them."""
    return browser.new_page()


@pytest.fixture
def show(tab, tmp_path):
    """Open a report. The test fails if the page logs an error or asks for anything."""
    path = tmp_path / "report.html"
    errors, requests = [], set()
    listeners = {
        "pageerror": lambda error: errors.append(error),
        "console": lambda message: message.type == "error" and errors.append(message.text),
        "request": lambda request: requests.add(request.url.partition("#")[0]),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)

    def open_page(records, *, title="Run", wrap=str, fragment="", size=(1400, 900), **curves):
        tab.set_viewport_size({"width": size[0], "height": size[1]})
        tab.emulate_media(color_scheme="light")
        tab.mouse.move(0, 0)
        path.write_text(wrap(render_page(records, title=title, **curves)), encoding="utf-8")
        tab.goto(path.as_uri() + fragment)
        return tab

    yield open_page
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert errors == []
    assert requests == {path.as_uri()}


@pytest.fixture(scope="session")
def make_record():
    """Build a credit record under the `l1` rule from its texts and its answer term."""

    def make(segments=("Try 3. ", "No, 5. ", "So 7."), answer_term=None, **fields):
        count = len(segments)
        answer_term = answer_term or [(1.0, -2.0, 4.0)[t % 3] for t in range(count)]
        terms = {"answer": answer_term, "solution": [0.25] * count}
        delta = [term + 0.25 for term in answer_term]
        norm = sum(map(abs, delta))
        sigma = [change / norm for change in delta]
        return {
            "format_version": 1,
            "id": "sum",
            "step": None,
            "problem": "What is 3 + 4?",
            "answer": "7",
            "solution": "Add them.",
            "correct": True,
            "reward": 1.0,
            "advantage": 1.0,
            "estimator": "reference",
            "prompt_ids": [987654321],
            "completion_ids": [987654321] * (2 * count + 1),
            "boundaries": list(range(0, 2 * count + 1, 2)),
            "segments": list(segments),
            "tail": "\\boxed{7}",
            "probes": {"answer": {"cue_ids": [987654321]}},
            "values": {name: list(accumulate(term, initial=-9.0)) for name, term in terms.items()},
            "terms": terms,
            "delta": delta,
            "rule": "L1",
            "sigma": sigma,
            "token_advantages": [share * count for share in sigma],
            "segment_advantages": sigma,
            "fallback": None,
        } | fields

    return make


@pytest.fixture(scope="session")
def make_episode(make_record):
    """Build an episode from (kind, text) of two tokens each. A reply ends a segment."""

    def make(parts, token_advantages, **fields):
        kinds, texts = zip(*parts, strict=True)
        ends = [i + 1 for i, kind in enumerate(kinds) if kind == "observation"]
        record = make_record(
            ["".join(texts[start:end]) for start, end in pairwise([0, *ends])],
            tail="".join(texts[max(ends, default=0) :]),
            boundaries=[2 * end for end in (0, *ends)],
            completion_ids=[0] * 2 * len(parts),
            spans=[[kind, 2 * i, 2 * i + 2] for i, kind in enumerate(kinds)],
            span_chars=list(map(len, texts)),
            token_advantages=token_advantages,
        )
        return record | fields

    return make


@pytest.fixture(scope="session")
def odd_records(make_record):
    """Records at the edges of the format."""
    nulls = [None, float("nan"), float("inf")]
    series = ("delta", "sigma", "token_advantages", "segment_advantages")
    records = [
        make_record([], fallback="no_thinking", solution=None, tail=""),
        make_record(["Only one."], correct=None, reward=None),
        make_record(["", "\n", "\n\n"], values={}, terms={}, estimator="loo"),
        make_record(values={"mc": [0.5] * 4}, terms={"mc": [0.0] * 3}, estimator="mc"),
        make_record(values={"answer": [-1.0, None, -2.0, None]}, fallback="not_finite"),
        make_record(values={"answer": [None] * 4}, advantage=None, **dict.fromkeys(series, nulls)),
        make_record(values={}, estimator="terms only", first_error=0, error_span=[0, 0]),
        make_record(["a", ""], tail="", first_error=4, error_span=[50, 60]),
        make_record([], first_error=0, error_span=[0, 1]),
        make_record(first_error=2, error_span=None),
        make_record(advantage=0.0, fallback="zero_advantage", **dict.fromkeys(series, (0.0,) * 3)),
    ]
    return [record | {"id": f"odd {i}"} for i, record in enumerate(records)]


@pytest.fixture(scope="session")
def hostile():
    """Text that must not be obeyed, and how it should read."""
    plain = "</script><script>window.hacked=1</script><!-- <img src=x> &amp; {{ 7 }} [/b] "
    plain += "$\\frac{1}{2}$ 🙂 中文 "
    return plain + "\x00\x1b[31m\x9b\u202e\ud83d", plain + r"\x00\x1b[31m\x9b\u202e\ud83d"
