from collections import Counter
from itertools import pairwise

from rredcot.report.page import choose_traces, in_even_order


def test_the_even_order_is_a_permutation_whose_prefixes_leave_no_large_gap():
    for count in range(70):
        order = in_even_order(range(count))
        assert sorted(order) == list(range(count))
        for taken in range(2, count):
            gaps = [b - a for a, b in pairwise(sorted(order[:taken]))]
            assert max(gaps) <= 2 * (count - 1) / (taken - 1) + 1


def test_every_step_gets_one_trace_before_any_gets_two():
    steps = [step for step in range(10) for _ in range(8)]
    kept = choose_traces(steps, lambda _: 1, max_size=25, max_count=100)
    assert sorted(Counter(steps[i] for i in kept).values()) == [2] * 5 + [3] * 5


def test_few_traces_still_reach_from_the_first_step_to_the_last():
    assert choose_traces(range(101), lambda _: 1, max_size=1000, max_count=5) == [
        0,
        25,
        50,
        75,
        100,
    ]


def test_a_trace_larger_than_the_budget_does_not_keep_the_others_out():
    assert choose_traces([None] * 3, [99, 1, 1].__getitem__, max_size=10, max_count=10) == [1, 2]
