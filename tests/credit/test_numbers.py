"""`estimator=numbers`, on worked examples."""

import pytest

from rredcot import Method, Rollout, redistribute
from rredcot.credit.estimators.numbers import Numbers
from rredcot.credit.segmenters import ByTurn, Lines
from rredcot.credit.sigma import Bounded
from tests import tiny

TOKENIZER = tiny.tokenizer()
PROBLEM = "Ada buys 3 boxes of 6 eggs and uses 4. How many are left?"
SOLUTION = "3 * 6 = 18, and 18 - 4 = 14."


def terms(parts, segmenter, solutions=(SOLUTION,)):
    """`parts` are the model's text and a tool's replies in turn. The model must not be called."""
    encoded = [TOKENIZER.encode(part, add_special_tokens=False) for part in parts]
    ids = [token for part in encoded for token in part]
    mask = [1 - index % 2 for index, part in enumerate(encoded) for _ in part]
    rollout = Rollout([9], ids, "14", solutions, PROBLEM, mask=mask)
    method = Method(segmenter=segmenter, estimator=Numbers(), sigma=Bounded())
    model = tiny.model()
    with model.register_forward_pre_hook(lambda *_: pytest.fail("The model was called.")):
        [credit] = redistribute(model, TOKENIZER, [rollout], [1.0], method=method).credits
    return {name: term.tolist() for name, term in credit.estimate.terms.items()}


def test_each_new_number_counts_once_in_the_line_that_first_has_it():
    text = "3 * 6 = 18\n18 + 4 = 22, or 23\nNo, not 22: 18 - 4 = 14.0\nSo it is 14."
    assert terms([text], Lines(growth=0)) == {
        "reached": [1, 0, 1, 0],
        "answer": [0, 0, 1, 0],
        "strayed": [0, -2, 0, 0],
    }
    assert terms([text], Lines(growth=0), solutions=()) == {
        "reached": [0, 0, 1, 0],
        "answer": [0, 0, 1, 0],
        "strayed": [0, 0, 0, 0],
    }


def test_a_tools_reply_counts_for_the_turn_that_called_it():
    parts = ["add(3, 6)", " 9 ", "multiply(3, 6)", " 18 ", "subtract(18, 4)", " 14 ", "It is 14."]
    assert terms(parts, ByTurn()) == {
        "reached": [0, 1, 1, 0],
        "answer": [0, 0, 1, 0],
        "strayed": [-1, 0, 0, 0],
    }
