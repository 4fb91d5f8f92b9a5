import io
import re

from rich.console import Console

from rredcot.report.terminal import MAX_SEGMENTS, print_trace


def printed(record, width=100):
    console = Console(file=io.StringIO(), width=width, color_system=None)
    print_trace(record, console)
    return console.file.getvalue()


def test_a_segment_shows_its_terms_and_its_sign_without_colour(make_record):
    assert re.search(r"2 +-2\.000 +\+0\.250 +-0\.241 +■■│ +No, 5\.", printed(make_record()))


def test_a_long_trace_keeps_its_most_telling_segments_and_counts_the_rest(make_record):
    term = [0.1] * 700 + [-50.0] + [0.1] * 299
    text = printed(make_record([f"line {t}." for t in range(1000)], term))
    assert "line 700." in text
    assert text.count("line ") == MAX_SEGMENTS
    assert sum(map(int, re.findall(r"⋮ (\d+) more", text))) == 1000 - MAX_SEGMENTS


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
    assert "no thinking" in texts[0]
    assert not re.search(r"\b(nan|inf|None)\b", "".join(texts))
