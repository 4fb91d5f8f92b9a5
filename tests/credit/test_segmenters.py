from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rredcot.credit.segmenters import Entropy, Fixed, Hybrid, Keyword, merge_lightest
from rredcot.credit.spans import thinking_length

PIECES = st.sampled_from(["a", " Wait", "But", "\n", ".\n\n", "", "你", " x"])
TOKENS = st.lists(st.tuples(PIECES, st.integers(0, 4)), min_size=1, max_size=60)


@given(TOKENS, st.integers(1, 12))
def test_segments_cover_the_thinking_exactly_once(tokens, limit):
    pieces, entropy = zip(*tokens, strict=True)
    for segmenter in (
        Hybrid(max_segments=limit),
        Keyword(max_segments=limit, separator="\n\n"),
        Entropy(max_segments=limit),
        Fixed(k=2, max_segments=limit),
    ):
        boundaries = segmenter.boundaries(pieces, np.array(entropy, dtype=float))
        covered = [i for start, end in pairwise(boundaries) for i in range(start, end)]
        assert covered == list(range(len(pieces)))
        assert all(start < end for start, end in pairwise(boundaries))
        assert len(boundaries) - 1 <= limit


@given(st.lists(st.integers(0, 3), min_size=1, max_size=50), st.integers(1, 20))
def test_merging_equals_the_quadratic_rule_with_leftmost_ties(weights, limit):
    wanted = list(range(len(weights) + 1))
    while len(wanted) - 1 > limit:
        sums = [sum(weights[a:c]) for a, c in zip(wanted, wanted[2:], strict=False)]
        del wanted[sums.index(min(sums)) + 1]
    assert merge_lightest(list(range(len(weights) + 1)), np.array(weights), limit) == wanted


def test_worked_examples():
    pieces = ["So", " 1", ".\n", "Wa", "it", "\n", "\n", "Butter", " But", " 2"]
    entropy = np.array([9, 1, 1, 5, 0, 0, 0, 7, 0, 3.0])
    assert Hybrid().boundaries(pieces, entropy) == [0, 3, 6, 7, 10]
    assert Hybrid(max_segments=2).boundaries(pieces, entropy) == [0, 3, 10]
    assert Hybrid(keywords=["\n\n"]).boundaries(pieces, entropy) == [0, 7, 10]
    assert Keyword().boundaries(pieces, entropy) == [0, 3, 8, 10]
    assert Entropy(max_segments=3).boundaries(pieces, entropy) == [0, 3, 7, 10]
    assert Fixed(k=4).boundaries(pieces, entropy) == [0, 4, 8, 10]
    assert Fixed(k=1).boundaries(pieces, entropy) == list(range(11))


def test_hybrid_asks_for_entropies_only_if_it_must_merge():
    assert not Hybrid(max_segments=2).needs_entropy(["a\n", "b\n"])
    assert Hybrid(max_segments=2).needs_entropy(["a\n", "b\n", "c"])


@pytest.mark.parametrize(
    ("pieces", "length"),
    [
        (["a", "\\boxed{1}", "\n", "</think>", "b"], 3),
        (["a", "</", "think", ">", "b", "</think>"], 5),
        (["a", "</", "think", ">", "b"], 1),
        (["a", "</think>", "\\boxed{1}\n", "<think>", "b"], 5),
        (["\\boxed{1}", "\n", "so", " \\", "boxed{", "2}", "\n", "done"], 2),
        (["a\n", "", "你", "\\boxed{1}"], 1),
        (["\\boxed{1}"], 0),
        (["no", " end"], 2),
        ([], 0),
    ],
)
def test_where_the_thinking_ends(pieces, length):
    assert thinking_length(pieces) == length
