from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rredcot import Method, Rollout, redistribute
from rredcot.credit.segmenters import (
    Entropy,
    Fixed,
    Hybrid,
    Keyword,
    Lines,
    merge_lightest,
    segment,
)
from rredcot.credit.trace import Trace, thinking_length
from rredcot.models.chat import Chat
from tests import tiny

CHAT = Chat(tiny.tokenizer())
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


def trace_of(*parts):
    """The model's turns and the replies to them, in turn, with a token for each character."""
    ids = [token for part in parts for letter in part for token in CHAT.encode(letter)]
    mask = [1 - i % 2 for i, part in enumerate(parts) for _ in part]
    return Trace.read(Rollout([9], ids, "5", mask=mask), CHAT)


def cut(trace, segmenter):
    return segment(trace, segmenter, np.arange(trace.thinking) % 3)


PARTS = st.lists(st.text("ab \n\t", min_size=1, max_size=8), min_size=1, max_size=5)


@given(PARTS.filter(lambda parts: "".join(parts[::2]).strip()))
def test_the_model_wrote_more_than_white_space_in_every_segment(parts):
    trace = trace_of(*parts)
    for segmenter in Hybrid(), Keyword(separator=" "), Entropy(), Fixed(k=1), Lines(growth=0):
        for start, end in pairwise(cut(trace, segmenter).boundaries):
            assert "".join(trace.pieces[i] for i in range(start, end) if trace.own[i]).strip()


def test_white_space_joins_a_neighbour_in_its_own_turn():
    trace = trace_of("\na\n\nb\n \n", "reply", "\n\nc\n\n")
    assert cut(trace, Hybrid()).segments == ["\na\n\n", "b\n \nreply", "\n\nc\n\n"]


def test_causal_cuts_join_white_space_without_looking_ahead():
    text, lines = "\na\n\n \nb\n\nc", Lines(growth=0)
    whole = cut(trace_of(text).as_causal(), lines)
    assert whole.segments == ["\na\n", "\n \nb\n", "\nc"]
    for length in range(1, len(text)):
        prefix = cut(trace_of(text[:length]).as_causal(), lines)
        assert prefix.boundaries[:-1] == [b for b in whole.boundaries if b < length]


def test_thinking_that_is_all_blank_gets_plain_grpo():
    rollout = Rollout([9], CHAT.encode("\n\n</think>\\boxed{5}"), "5")
    [credit] = redistribute(tiny.model(), CHAT, [rollout], method=Method()).credits
    assert credit.fallback == "no_thinking"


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
