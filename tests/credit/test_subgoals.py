from decimal import Decimal

import numpy as np
import pytest

from rredcot import Method, Rollout, compute_credit, redistribute
from rredcot.credit.estimators.numbers import mathematical, numbers
from rredcot.credit.estimators.subgoals import Subgoals
from rredcot.credit.segmenters import Entropy, Fixed, Hybrid
from tests import oracles, tiny

MODEL, TOKENIZER = tiny.model(), tiny.tokenizer()
PROBLEM, SOLUTION = "Double 3, add 1, and add 2.", "2 * 3 = 6, then 7, then 9."
LINES = ["Twice 3 is 6\n", "So 6 and 1 is 8\n", "Then 8 and 2 is 10\n"]
WRONG = "".join(LINES) + "\\boxed{10}"
RIGHT = "It is 6\nthen 7\nthen 9\n\\boxed{9}"


def encode(text):
    return TOKENIZER(text, add_special_tokens=False).input_ids


def credit_of(completion=WRONG, solution=SOLUTION, model=MODEL, **changes):
    method = Method.recommended(**changes)
    return compute_credit(
        model, TOKENIZER, PROBLEM, completion, "9", solution, advantage=-1, method=method
    )


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("$1,250.50 or 1{,}000, and .5", ["1250.5", "1000", "0.5"]),
        ("(1,2) and 3,1415. Then 4.", ["1", "2", "3", "1415", "4"]),
        ("1. Add 7\n2) **Step 3:** 8\n  - 9", ["7", "8", "9"]),
        ("\\frac{3}{4} x^2", ["3", "4", "2"]),
        ("共有12个", ["12"]),
    ],
)
def test_numbers_are_read_by_value_and_a_lists_are_not_numbers(text, values):
    assert list(numbers(text).values()) == list(map(Decimal, values))


@pytest.mark.parametrize(
    ("pieces", "wanted"),
    [
        ("So| x| =| |4|.", " x| =|4"),
        ("It|'s| a| well|-known| I| **|fact|**", ""),
        ("-| Let| $|a| -| \\|sqrt|{b|}|$| \\|text|{|cm|}", "a| -| \\|sqrt|{b"),
    ],
)
def test_mathematics_is_told_from_words_and_layout(pieces, wanted):
    pieces = pieces.split("|")
    assert "|".join(np.array(pieces)[mathematical(pieces)]) == wanted


@pytest.mark.parametrize("architecture", ["qwen3", "gemma2"])
def test_delta_is_the_documented_sum(architecture):
    model = tiny.model(architecture)
    credit = credit_of(model=model)
    hint = f"In short:\n{SOLUTION}\nThe answer is 9.\n\nIn detail:\n"
    ids = encode("".join(LINES))
    logps = oracles.token_logps(model, [*credit.trace.rollout.prompt_ids, *encode(hint)], ids)
    wanted = {name: np.zeros(3) for name in ("reached", "strayed", "doubt")}
    # 6 is reached, then 8 and 10 stray. A turn before the 6 has that against it, and one after
    # a stray number has that number against it: of 3 new numbers, plus 1.
    text = ""
    for token, logp in zip(ids, logps, strict=True):
        piece, line = TOKENIZER.decode(token), text.count("\n")
        against = ("6" not in text) + ("8" in text) + ("is 1" in text)
        weight, text = np.exp(-3 * against / 4), text + piece
        wanted["reached"][line] += weight * text.endswith("is 6")
        wanted["strayed"][line] -= weight * text.endswith(("is 8", "is 1"))
        wanted["doubt"][line] -= weight * np.log(1 - logp) * piece.strip().isdigit()
    assert credit.segments == LINES
    for name, term in wanted.items():
        assert credit.estimate.terms[name] == pytest.approx(term, abs=1e-3)
    assert credit.token_advantages.argmin() == 1
    assert credit.record()["reread"]["hint_ids"] == encode(hint)


def test_algebra_with_no_number_gets_credit_and_prose_says_that_it_gets_none():
    algebra = credit_of("So x + y = z\nand then\nx = z - y\n\\boxed{z}", "x = z - y")
    assert algebra.fallback is None
    assert algebra.delta[1] == 0 > algebra.delta[[0, 2]].max()
    prose = credit_of("Think hard\nand harder\n\\boxed{9}")
    assert (prose.fallback, set(prose.per_token())) == ("no_mathematics", {-1})


def test_without_a_solution_a_right_sibling_takes_its_place():
    def group(solutions, **options):
        rollouts = [
            Rollout(encode(PROBLEM), encode(text), "9", solutions, PROBLEM)
            for text in (WRONG, RIGHT)
        ]
        method = Method.recommended(estimator=Subgoals(**options))
        return redistribute(MODEL, TOKENIZER, rollouts, [-1, 1], method=method)

    borrowed, alone = group(()), group((), peers=False)
    given = group((RIGHT.removesuffix("\\boxed{9}"),))
    assert borrowed.credits[0].delta == pytest.approx(given.credits[0].delta, abs=1e-4)
    assert [found.statistics["credit/no_solution"] for found in (borrowed, alone)] == [1, 2]
    assert not alone.credits[0].estimate.terms["strayed"].any()
    assert alone.credits[0].fallback is None


@pytest.mark.parametrize(
    "segmenter", [Hybrid(max_segments=2), Hybrid(), Entropy(max_segments=8), Fixed(k=1)]
)
def test_each_token_is_passed_once_whatever_the_segments(segmenter):
    rollouts = [Rollout(encode(PROBLEM), encode(WRONG), "9", (SOLUTION,), PROBLEM)] * 4
    found = redistribute(MODEL, TOKENIZER, rollouts, method=Method.recommended(segmenter=segmenter))
    shared = len(encode(PROBLEM)) + len(found.credits[0].record()["reread"]["hint_ids"]) - 1
    assert found.statistics["credit/tokens"] == shared + 4 * (1 + len(encode("".join(LINES))))
    assert found.credits[0].delta.sum() == pytest.approx(
        redistribute(MODEL, TOKENIZER, rollouts[:1], method=Method.recommended())
        .credits[0]
        .delta.sum(),
        abs=1e-3,
    )


def test_a_long_trace_does_not_heap_its_credit_on_the_first_segment():
    text = "".join(f"then {100 + i}\n" for i in range(200)) + "\\boxed{9}"
    credit = credit_of(text, segmenter=Fixed(k=1, max_segments=40))
    assert abs(credit.delta[0]) < 4 * np.abs(credit.delta).mean()


def test_a_hint_is_capped_and_one_beyond_the_context_is_counted():
    rollouts = [Rollout(encode(PROBLEM), encode(WRONG), "9", ("7 " * 2000,), PROBLEM)]
    for cap, too_long in (50, 0), (4000, 1):
        method = Method.recommended(estimator=Subgoals(max_solution_tokens=cap))
        found = redistribute(MODEL, TOKENIZER, rollouts, method=method)
        assert found.statistics["credit/fallback/too_long"] == too_long


def test_with_its_reference_withheld_delta_is_the_models_own_doubt():
    withheld = Subgoals(withheld=True)
    credit = credit_of(estimator=withheld)
    ids = encode("".join(LINES))
    logps = oracles.token_logps(MODEL, credit.trace.rollout.prompt_ids, ids)
    digits = np.array([TOKENIZER.decode(token).strip().isdigit() for token in ids])
    wanted = credit.trace.by_segment(-np.log(1 - np.array(logps)) * digits)
    assert credit.delta == pytest.approx(wanted, abs=1e-3)
    method = Method.recommended(estimator=withheld)
    other = compute_credit(MODEL, TOKENIZER, PROBLEM, WRONG, "10", "It is 8.", method=method)
    assert other.delta.tolist() == credit.delta.tolist()
