import pytest
from hypothesis import given
from hypothesis import strategies as st

from rredcot.grading.boxes import find_boxes

balanced = st.recursive(
    st.sampled_from(["x", "1", r"\{", r"\}", r"\\", r"\frac"]),
    lambda inner: st.builds("{}{{{}}}".format, inner, inner),
    max_leaves=8,
)
noise = st.text("{} a\n")


def last_box(text):
    return next((box.content for box in reversed(find_boxes(text))), None)


@given(noise, balanced, noise)
def test_any_balanced_content_comes_back(before, content, after):
    assert last_box(rf"\boxed{{0}}{before}\boxed{{{content}}}{after}") == content


@pytest.mark.parametrize(
    ("text", "content"),
    [
        ("none", None),
        (r"\boxed{ }", None),
        (r"\boxed{1", None),
        (r"$\boxed 12$", "12"),
        (r"\fbox {3}", "3"),
        (r"\boxed{\boxed{3}}", "3"),
        pytest.param("\\boxed{" * 50_000 + "3}", "3", id="many unclosed"),
    ],
)
def test_last_box(text, content):
    assert last_box(text) == content
