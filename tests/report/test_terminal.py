import io
import re

import pytest
from rich.console import Console

from rredcot.report.terminal import MAX_SEGMENTS, print_trace


def printed(record, width=100):
    console = Console(file=io.StringIO(), width=width, color_system=None)
    print_trace(record, console)
    return console.file.getvalue()


def test_a_segment_shows_its_terms_and_its_advantage(make_record):
    assert re.search(r"2 +-2\.000 +\+0\.250 +-1\.750 +-0\.241 +No, 5\.", printed(make_record()))


def test_an_advantage_from_no_group_is_marked_as_assumed(make_record):
    assert "assumed" in printed(make_record(reward=None))
    assert "assumed" not in printed(make_record(step=3))


def test_a_tools_reply_is_set_apart_from_the_call(make_record):
    spans = [["action", 0, 1], ["observation", 1, 2], ["answer", 2, 3]]
    record = make_record(["add(3, 4)seven"], tail="7", spans=spans, span_chars=[9, 5, 1])
    assert "add(3, 4) ⇒ seven" in printed(record)


def test_a_long_trace_keeps_its_most_telling_segments_and_counts_the_rest(make_record):
    term = [0.1] * 700 + [-50.0] + [0.1] * 299
    text = printed(make_record([f"line {t}." for t in range(1000)], term))
    assert "line 700." in text
    assert text.count("line ") == MAX_SEGMENTS
    assert f"{1000 - MAX_SEGMENTS} more" in text


@pytest.mark.parametrize(
    ("span", "flagged"), [([2, 4], ["2"]), ([1, 3], ["1", "2"]), ([5, 7], ["3"]), ([6, 7], [])]
)
def test_the_first_error_is_named_and_flagged(make_record, span, flagged):
    text = printed(make_record(first_error=1, error_span=span))
    assert "⚑ first error in the data set's step 2" in text
    assert re.findall(r"⚑ (\d+)", text) == flagged


def test_the_first_error_is_shown_however_little_credit_it_has(make_record):
    term = [5.0] * 50 + [0.0] + [5.0] * 49
    lines = [f"line {t}." for t in range(100)]
    text = printed(make_record(lines, term, first_error=50, error_span=[100, 102]))
    assert re.search(r"⚑ 51 .* line 50\.", text)
    assert text.count("line ") == MAX_SEGMENTS


def test_a_sound_trace_says_so_and_an_unlabelled_one_says_nothing(make_record):
    assert "no error" in printed(make_record(first_error=-1, error_span=None))
    assert "label" not in printed(make_record(first_error=None, error_span=None))


def test_markup_and_escapes_are_printed_not_obeyed(make_record, hostile):
    text, shown = hostile
    fields = dict.fromkeys(("id", "problem", "answer", "tail", "estimator", "fallback"), text)
    terms = {text: [0.0], "[/i]": [0.0]}
    output = printed(make_record([text], terms=terms, values={text: [0, 1]}, **fields), width=500)
    assert output.count(shown) >= 6
    assert not set(output) & set("\x00\x1b\x9b\u202e\ud83d")


def test_odd_records_print_in_a_narrow_terminal(odd_records):
    texts = [printed(record, width=50) for record in odd_records]
    assert all("What is 3 + 4?" in text for text in texts)
    assert "no thinking" in " ".join(texts[0].split())
    assert not re.search(r"\b(nan|inf|None)\b", "".join(texts))
